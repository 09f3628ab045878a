//! One module for each command.

mod backup;
mod bench;
mod credentials;
mod doctor;
mod down;
mod fault;
mod fsck;
mod graph;
mod health;
mod init;
mod inventory;
mod joins;
mod layout;
mod manual;
mod membership;
mod metrics;
mod migrate;
mod mount;
mod node;
mod progress;
mod scrub;
mod sites;
mod status;
mod top;
mod up;

use std::process::ExitCode;

use anyhow::{Context, Result};
use stripefs_wire::NodeId;

use crate::cli::{Arguments, Command, LayoutCommand, SitesCommand};
use crate::local::{Folder, SiteGroup};
use crate::serve;

pub async fn run(Arguments { cluster, command }: Arguments) -> Result<ExitCode> {
    // These have processes to stop, or sockets that others may close.
    let outlives_pipes = matches!(
        command,
        Command::Serve(_)
            | Command::Bench(_)
            | Command::Up(_)
            | Command::Sites(SitesCommand::Up(_))
            | Command::Mount { .. }
            | Command::MountHelper(_)
            | Command::Nasd { .. }
            | Command::Meta { .. }
            | Command::Metrics { listen: Some(_) }
            | Command::Init(_)
            | Command::Migrate { .. }
            | Command::Restore { .. }
    );
    if !outlives_pipes {
        // SAFETY: restoring a signal's default action installs no handler and touches no memory.
        // With it, a closed pipe ends the command quietly, as it does other tools.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    }
    let folder = || Folder::locate(cluster);
    match command {
        Command::Up(arguments) => up::run(folder()?, arguments).await?,
        Command::Down => {
            let folder = despite_mistakes(folder()?)?;
            match SiteGroup::read(&folder)? {
                Some(group) => sites::group::down(&group).await?,
                None => down::run(&folder).await?,
            }
        }
        Command::Sites(command) => sites::run(folder()?, command).await?,
        Command::Mount { mount, daemon } => mount::run(&folder()?.open()?, mount, daemon).await?,
        Command::Unmount { mountpoint } => {
            let folder = folder()?;
            folder.check_not_several_sites()?;
            mount::end(&despite_mistakes(folder)?, &mountpoint)?;
        }
        Command::Status { json } => status::run(despite_mistakes(folder()?)?, json).await?,
        Command::Doctor { json } => return doctor::run(folder()?, json).await,
        Command::Wait { timeout } => status::wait(folder()?, timeout).await?,
        Command::Layout(LayoutCommand::Get { path }) => layout::get(&path)?,
        Command::Layout(LayoutCommand::Set { directory, layout, stripe_unit }) => {
            layout::set(&directory, &layout, stripe_unit)?
        }
        Command::Layout(LayoutCommand::Floor { nodes }) => layout::floor(&folder()?.open()?, nodes).await?,
        Command::Graph { layout, operation, nodes } => graph::run(&layout, &operation, nodes)?,
        Command::Fault(command) => fault::run(&folder()?.open()?, command).await?,
        Command::Node(command) => node::run(&folder()?.open()?, command).await?,
        Command::Scrub { check, known } => return scrub::run(&folder()?.open()?, check, known).await,
        Command::Fsck(check) => return fsck::run(&folder()?.open()?, check).await,
        Command::Backup => backup::back_up(&folder()?.open()?).await?,
        Command::Restore { force } => backup::restore(&folder()?.open()?, force).await?,
        Command::Bench(command) => bench::run(command).await?,
        Command::Top { interval, count } => top::run(&folder()?.open()?, interval, count).await?,
        Command::Init(arguments) => init::run(folder()?, arguments).await?,
        Command::Credentials(command) => credentials::run(&folder()?.open()?, command).await?,
        Command::Nasd { node, listen } => {
            let cluster = folder()?.open()?;
            serve::start_logging();
            serve::node(
                &cluster,
                node.map_or_else(|| serve::only_node(&cluster), |node| Ok(NodeId(node)))?,
                listen,
                || (),
            )
            .await?;
        }
        Command::Meta { listen } => {
            let cluster = folder()?.open()?;
            backup::check_not_restoring(&cluster.folder)?;
            serve::start_logging();
            serve::meta(&cluster, listen, || ()).await?;
        }
        Command::Migrate { etcd, force } => migrate::run(folder()?.open()?, &etcd, force).await?,
        Command::Metrics { listen } => metrics::run(&folder()?.open()?, listen).await?,
        Command::Completions { shell } => manual::completions(shell)?,
        Command::Man => manual::page()?,
        Command::Serve(command) => serve::run(folder()?, command).await?,
        Command::MountHelper(arguments) => mount::helper(arguments).await?,
        Command::UmountHelper(arguments) => mount::umount(arguments)?,
        Command::Probe { path } => {
            println!("{}", stripefs_mountd::kernel_size(&path).context("cannot look the file up")?);
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// For commands that go on when `cluster.toml` is refused. Says why it is, and fails only if there is none.
fn despite_mistakes(folder: Folder) -> Result<Folder> {
    let clusters = match SiteGroup::read(&folder)? {
        Some(group) => group.sites().map(|site| group.cluster(site)).collect(),
        None if folder.config_file().exists() => vec![folder.clone()],
        None => return folder.open().map(|cluster| cluster.folder),
    };
    for mistake in clusters.iter().filter_map(|cluster| cluster.read_config().err()) {
        warn(&format!("{mistake:#}"));
    }
    Ok(folder)
}

/// Prints news that nothing depends on, so a closed pipe is no reason to stop.
fn announce(text: &str) {
    use std::io::Write;
    let _seen_or_not = writeln!(std::io::stdout(), "{}", crate::printable(text));
}

/// As [`announce`], for what the user should think about.
fn warn(text: &str) {
    use std::io::Write;
    let _seen_or_not = writeln!(std::io::stderr(), "stripefs: {}", crate::printable(text));
}
