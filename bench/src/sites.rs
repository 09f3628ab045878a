//! `stripefs bench sites`: three local sites, beside one cluster and beside rsync.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use super::check_interruption;
use super::scratch::{PIECE_BYTES, Scratch};

const PIPELINE_PIECES: u64 = 256;
const STAGES: usize = 4;
/// What rsync's delayed connection holds in flight, like a site's window.
const WINDOW_PIECES: usize = 512;
const TCP_PIECE_BYTES: usize = 64 << 10;
const SUBTREE_FILES: u32 = 400;
/// A writer that does not fill the machine shows what the protocol costs, and not the lack of cores.
const SUBTREE_PAUSE: Duration = Duration::from_millis(10);

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    check_interruption()?;
    let began = Instant::now();
    work().map(|()| began.elapsed().as_secs_f64())
}

fn execute(command: &mut Command) -> Result<()> {
    let program = command.get_program().to_owned();
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program:?}"))?;
    ensure!(
        output.status.success(),
        "{program:?} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum SitesCase {
    /// Unpack and build a source tree on one cluster, and at one of three sites
    Build,
    /// Write at one site, alone and while another writes elsewhere
    Subtrees,
    /// Hand a large file from site to site, and with rsync
    Pipeline,
}

pub struct Settings {
    /// Empty for all cases.
    pub only: Vec<SitesCase>,
    /// The archive that the build case unpacks. Without one, that case is left out.
    pub source: Option<PathBuf>,
    pub build: String,
    pub rtt: Duration,
    pub rounds: u8,
}

fn with_sites<T>(bench: &Settings, options: &str, work: impl FnOnce(&Scratch) -> Result<T>) -> Result<T> {
    Scratch::started_by(&format!("sites up mnt --daemon --rtt {}us {options}", bench.rtt.as_micros()), work)
}

pub fn run(bench: &Settings) -> Result<()> {
    let is_chosen = |case| bench.only.is_empty() || bench.only.contains(&case);
    say!(
        "Three sites {} apart, each raid6 on 6 nodes; medians of {}",
        humantime::format_duration(bench.rtt),
        bench.rounds
    );
    if let Some(source) = bench.source.as_ref().filter(|_| is_chosen(SitesCase::Build)) {
        build(bench, &fs::canonicalize(source).with_context(|| format!("cannot use {source:?}"))?)?;
    }
    if is_chosen(SitesCase::Subtrees) {
        with_sites(bench, "", |scratch| subtrees(bench, &scratch.home().join("mnt")))?;
    }
    if is_chosen(SitesCase::Pipeline) {
        with_sites(bench, "", |scratch| pipeline(bench, scratch.home()))?;
    }
    Ok(())
}

fn build(bench: &Settings, source: &Path) -> Result<()> {
    let time_in = |mount: &'static str| {
        move |scratch: &Scratch| {
            let tree = scratch.home().join(mount).join("tree");
            let unpack = seconds(|| {
                fs::create_dir(&tree)?;
                execute(
                    Command::new("tar").args(["--strip-components=1", "-xf"]).arg(source).current_dir(&tree),
                )
            })?;
            Ok([
                unpack,
                seconds(|| execute(Command::new("sh").args(["-c", &bench.build]).current_dir(&tree)))?,
            ])
        }
    };
    let round =
        |_| anyhow::Ok([Scratch::with("", time_in("mnt"))?, with_sites(bench, "", time_in("mnt/0"))?]);
    let rounds = (0..bench.rounds).map(round).collect::<Result<Vec<_>>>()?;
    let medians = |setting: usize| {
        [0, 1].map(|phase| median(rounds.iter().map(|round| round[setting][phase]).collect()))
    };
    let fine = with_sites(bench, "--control fine", time_in("mnt/0"))?;
    say!("  {:<36}{:>9}{:>9}{:>13}", "seconds to", "unpack", "build", "of one site");
    for (label, [unpack, build]) in [
        ("one site", medians(0)),
        ("three, deep control", medians(1)),
        ("three, fine control (one round)", fine),
    ] {
        say!(
            "  {label:<36}{unpack:>9.2}{build:>9.2}{:>13.2}",
            (unpack + build) / medians(0).iter().sum::<f64>()
        );
    }
    Ok(())
}

/// The seconds that it took, pauses and all.
fn write_small_files(folder: &Path) -> Result<f64> {
    seconds(|| {
        for number in 0..SUBTREE_FILES {
            let directory = folder.join((number / 20).to_string());
            fs::create_dir_all(&directory)
                .and_then(|()| fs::write(directory.join(number.to_string()), [7; 4096]))?;
            thread::sleep(SUBTREE_PAUSE);
        }
        Ok(())
    })
}

fn subtrees(bench: &Settings, mounts: &Path) -> Result<()> {
    let (own, other) = (mounts.join("0/own"), mounts.join("1/other"));
    fs::create_dir(&own).and_then(|()| fs::create_dir(&other))?;
    let round = |round: u8| {
        let folder = |home: &Path, name: &str| {
            // Each turn starts with no control held.
            thread::sleep(Duration::from_secs(1));
            home.join(format!("{name}-{round}"))
        };
        thread::sleep(Duration::from_secs(1));
        let alone = write_small_files(&folder(&own, "alone"))?;
        let folders = [folder(&own, "beside"), folder(&other, "beside")];
        let [beside, rival] = thread::scope(|scope| {
            folders
                .each_ref()
                .map(|folder| scope.spawn(|| write_small_files(folder)))
                .map(|writer| writer.join().expect("a panic ends the process"))
        });
        anyhow::Ok([alone, beside?.max(rival?)])
    };
    let rounds = (0..bench.rounds).map(round).collect::<Result<Vec<_>>>()?;
    let [alone, beside] = [0, 1].map(|index| median(rounds.iter().map(|round| round[index]).collect()));
    say!(
        "  {SUBTREE_FILES} small files, with {SUBTREE_PAUSE:?} after each: {alone:.2} s alone, and {beside:.2} s for the slower of two sites ({:.2} times)",
        beside / alone
    );
    Ok(())
}

/// Reads a file, if it is given one, and writes another from it.
fn stage(input: Option<&Path>, output: &Path) -> Result<()> {
    let (mut input, mut output, mut piece) =
        (input.map(File::open).transpose()?, File::create(output)?, vec![0; PIECE_BYTES as usize]);
    for _ in 0..PIPELINE_PIECES {
        match &mut input {
            Some(input) => input.read_exact(&mut piece)?,
            None => fastrand::fill(&mut piece),
        }
        piece.iter_mut().for_each(|byte| *byte = byte.wrapping_add(1));
        output.write_all(&piece)?;
    }
    Ok(output.sync_all()?)
}

fn pipeline(bench: &Settings, home: &Path) -> Result<()> {
    let run = |name: &str, round: u8, hand_over: &dyn Fn(&Path, &Path) -> Result<()>| {
        let file = |site: usize, stage: usize| home.join(format!("{name}/{}/{round}-{stage}", site % 3));
        let time = seconds(|| {
            stage(None, &file(0, 0))?;
            (1..STAGES).try_for_each(|step| {
                hand_over(&file(step - 1, step - 1), &file(step, step - 1))?;
                stage(Some(&file(step, step - 1)), &file(step, step))
            })
        })?;
        // What is still on its way must not slow the next run.
        (0..STAGES).try_for_each(|step| fs::remove_file(file(step, step)))?;
        thread::sleep(Duration::from_secs(2));
        anyhow::Ok(time)
    };
    (0..3).try_for_each(|site| fs::create_dir_all(home.join(format!("disk/{site}"))))?;
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..bench.rounds {
        times[0].push(run("mnt", round, &|_, _| Ok(()))?);
        times[1].push(run("disk", round, &|from, to| rsync(from, to, bench.rtt / 2))?);
    }
    let [replicated, copied] = times.map(median);
    say!(
        "  {STAGES} stages that hand on {PIPELINE_PIECES} MiB: {replicated:.2} s, and {copied:.2} s with rsync between plain folders ({:.2} times)",
        replicated / copied
    );
    Ok(())
}

/// Copies a file through an rsync daemon whose connection is delayed each way.
fn rsync(from: &Path, to: &Path, delay: Duration) -> Result<()> {
    let (folder, listener) =
        (to.parent().context("the file has no folder")?, TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?);
    let as_root = if rustix::process::geteuid().is_root() { "uid = 0\ngid = 0\n" } else { "" };
    fs::write(
        folder.join("rsyncd.conf"),
        format!(
            "use chroot = no\nreverse lookup = no\nlog file = /dev/null\n{as_root}[to]\npath = .\nread only = no\n"
        ),
    )?;
    let address: SocketAddr = listener.local_addr()?;
    let (near, far) = (TcpStream::connect(address)?, listener.accept()?.0);
    // With a socket for its input, the daemon serves that one connection and ends.
    let mut daemon = Command::new("rsync")
        .args(["--daemon", "--config=rsyncd.conf"])
        .current_dir(folder)
        .stdin(OwnedFd::from(far))
        .spawn()
        .context("cannot run rsync")?;
    let relay = thread::spawn(move || {
        let caller = listener.accept()?.0;
        thread::sleep(2 * delay);
        thread::scope(|scope| {
            let answers = scope.spawn(|| pass_on(&near, &caller, delay));
            pass_on(&caller, &near, delay).and(answers.join().expect("a panic ends the process"))
        })
    });
    let copied = execute(
        Command::new("rsync")
            .args(["--whole-file", "--fsync"])
            .arg(from)
            .arg(format!("rsync://{address}/to/")),
    );
    if copied.is_err() {
        daemon.kill()?;
    }
    daemon.wait()?;
    copied.and_then(|()| Ok(relay.join().expect("a panic ends the process")?))
}

fn pass_on(mut from: &TcpStream, mut to: &TcpStream, delay: Duration) -> io::Result<()> {
    let (line, pieces) = mpsc::sync_channel::<(Instant, Vec<u8>)>(WINDOW_PIECES);
    thread::scope(|scope| {
        let reader = scope.spawn(move || {
            let mut buffer = vec![0; TCP_PIECE_BYTES];
            while let length @ 1.. = from.read(&mut buffer)?
                && line.send((Instant::now() + delay, buffer[..length].into())).is_ok()
            {}
            io::Result::Ok(())
        });
        to.set_nodelay(true)?;
        for (due, piece) in pieces {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&piece)?;
        }
        // The other end may have closed already.
        let _told_or_gone = to.shutdown(Shutdown::Write);
        reader.join().expect("a panic ends the process")
    })
}
