//! `stripefs sites`.

pub mod group;
pub mod report;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{SiteState, SiteStatus};
use stripefs_wire::{Identity, SiteId, meta_calls};

use super::inventory;
use crate::cli::{SitePolicy, SitesCommand};
use crate::local::{self, Cluster, Folder, SiteConfig, SiteFolder, SiteGroup};
use crate::remote::Remote;
use crate::{Usage, printable};

pub async fn run(folder: Folder, command: SitesCommand) -> Result<()> {
    match command {
        SitesCommand::Up(arguments) => group::up(folder, arguments).await,
        SitesCommand::Isolate { site } => group::isolate(&SiteGroup::open(&folder)?, site),
        SitesCommand::Reconnect => group::reconnect(&SiteGroup::open(&folder)?),
        SitesCommand::Init { folder, addresses, policy } => init(folder, addresses, &policy),
        SitesCommand::Join { folder: invitation } => join(&folder.open()?, SiteFolder(invitation)).await,
        SitesCommand::Leave { force } => leave(&folder.open()?, force).await,
        SitesCommand::Release { site, force } => match SiteGroup::read(&folder)? {
            Some(group) => release(&group::active_cluster(&group).await?, SiteId(site), force).await,
            None => release(&folder.open()?, SiteId(site), force).await,
        },
    }
}

fn init(home: PathBuf, addresses: Vec<String>, policy: &SitePolicy) -> Result<()> {
    let mut seen = BTreeSet::new();
    if let Some(twice) =
        addresses.iter().flat_map(|site| site.split(',')).find(|address| !seen.insert(*address))
    {
        bail!(Usage(format!("{twice} is named twice; give each site an address of its own")));
    }
    let home = local::mountpoint::resolve(&home)?;
    let folders =
        Vec::from_iter((0..addresses.len()).map(|site| SiteFolder(home.join(format!("site-{site}")))));
    let earlier = folders[0].read()?;
    if let Some(count) =
        earlier.as_ref().map(|config| config.addresses.len()).filter(|count| *count != addresses.len())
    {
        bail!(Usage(format!(
            "{home:?} is for {count} sites, and their number cannot change; name a new folder"
        )));
    }
    let first = earlier.clone().unwrap_or_else(|| SiteConfig::new(group::new_id(), 0)).with_policy(policy);
    local::make_private_folder(&home)?;
    SiteFolder::issue(first.id, &folders, &home)?;
    for (site, folder) in (0..).zip(&folders) {
        let mut config = first.clone();
        (config.site, config.addresses) = (site, addresses.clone());
        folder.write(&config)?;
    }
    let done = if earlier.is_some() { "Renewed the credentials of" } else { "Made folders for" };
    println!("{}", printable(&format!("{done} {} sites in {}.", folders.len(), home.display())));
    println!("Take each to its site, in private, and run `stripefs sites join` on it there.");
    Ok(())
}

async fn join(cluster: &Cluster, invitation: SiteFolder) -> Result<()> {
    let (_lock, own) = (cluster.folder.lock()?, SiteFolder::of(&cluster.folder));
    let config = invitation.read()?.with_context(|| {
        format!("{:?} has no site.toml; name a folder that `stripefs sites init` made", invitation.0)
    })?;
    invitation.credentials(&config)?;
    let old = own.read()?;
    match &old {
        Some(old) if (old.id, old.site) != (config.id, config.site) => {
            bail!(
                "this cluster is already site {} of set {}; run `stripefs sites leave` first",
                old.site,
                old.id
            )
        }
        // A service that is not running makes the same check when it starts.
        None if config.site != 0
            && let Ok(overview) = Remote::observer(cluster)?.glance().await =>
        {
            ensure!(
                overview.inodes <= 1 || overview.sites.is_some(),
                "only site 0 may bring files of its own; join with an empty cluster"
            )
        }
        _ => {}
    }
    let listen = config.listen.or(old.and_then(|old| old.listen));
    own.copy_credentials(&invitation, &config)?;
    // The settings go last, so that a folder which has them is whole.
    own.write(&config.clone().listening_at(listen))?;
    remove_if_there(&SiteFolder::left(&cluster.folder))?;
    println!("This cluster is site {} from the next start of its metadata service.", config.site);
    Ok(())
}

fn remove_if_there(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot remove {folder:?}"))
        }
        _ => Ok(()),
    }
}

async fn leave(cluster: &Cluster, force: bool) -> Result<()> {
    let (_lock, own, left) =
        (cluster.folder.lock()?, SiteFolder::of(&cluster.folder), SiteFolder::left(&cluster.folder));
    if !force {
        let overview = Remote::observer(cluster)?
            .overview()
            .await
            .context("cannot tell whether this site lacks anything; add --force to leave anyway")?;
        let is_in_step = |site: &SiteStatus| {
            site.state == SiteState::Active && (site.lag_entries, site.lag_bytes) == (0, 0)
        };
        ensure!(
            overview.sites.is_none_or(|status| status.sites.iter().all(is_in_step)),
            "the sites are not all active and in step; wait for that, or add --force"
        );
    }
    if own.0.exists() {
        remove_if_there(&left)?;
    }
    let set_aside = || {
        if own.0.exists() {
            fs::rename(&own.0, &left)?
        } else {
            fs::create_dir_all(&left)?
        }
        if force {
            fs::write(SiteFolder::forced_leave_marker(&cluster.folder), "")?;
        }
        [&left, &cluster.folder.0].into_iter().try_for_each(|folder| File::open(folder)?.sync_all())
    };
    set_aside().with_context(|| format!("cannot make {left:?}"))?;
    println!("This cluster stands alone from the next start of its metadata service.");
    Ok(())
}

async fn release(cluster: &Cluster, site: SiteId, force: bool) -> Result<()> {
    let remote = Remote::new(cluster, Identity::Admin)?;
    let ask = |is_confirmed| remote.ask_meta(meta_calls::release_site(site, is_confirmed));
    let (targets, count) = ask(false).await?;
    if count == 0 {
        println!("Site {site} controls nothing.");
        return Ok(());
    }
    println!("If site {site} is released, what it changed in these and had not sent is lost:");
    for (right, meaning) in
        [(Right::Deep, "all under"), (Right::Shallow, "changes to"), (Right::Write, "contents of")]
    {
        let inodes =
            BTreeSet::from_iter(targets.iter().filter(|(_, held)| *held == right).map(|(inode, _)| *inode));
        for path in remote.with_driver(async |driver| inventory::paths(driver, &inodes).await).await? {
            println!("  {meaning:<12}{}", printable(&path));
        }
    }
    if count > targets.len() as u64 {
        println!("  and {} more", count - targets.len() as u64);
    }
    ensure!(force, "nothing was released; add --force to go ahead");
    ask(true).await?;
    println!("Released. If site {site} returns, it takes on the others' files.");
    Ok(())
}
