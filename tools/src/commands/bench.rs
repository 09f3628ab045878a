//! `stripefs bench`.

use anyhow::{Result, ensure};
use stripefs_bench::sites::SitesCase;
use stripefs_bench::{masking, ordering, rebuild, scale, sites, unpack};

use crate::Usage;
use crate::cli::{BenchCommand, MaskingBench, RebuildBench, SitesBench};
use crate::serve::StopSignals;

pub async fn run(command: BenchCommand) -> Result<()> {
    let mut stop = StopSignals::catch()?;
    tokio::spawn(async move {
        stop.received().await;
        stripefs_bench::interrupt();
    });
    tokio::task::spawn_blocking(move || measure(command)).await?
}

fn measure(command: BenchCommand) -> Result<()> {
    match command {
        BenchCommand::Rebuild(RebuildBench { nodes, layout, disk, size }) => {
            rebuild::run(nodes, &layout, &disk, size)
        }
        BenchCommand::Masking(MaskingBench { only, svg, iolog }) => {
            masking::run(&only, &svg, iolog.as_deref())
        }
        BenchCommand::Ordering { time } => ordering::run(time),
        BenchCommand::Sites(SitesBench { only, source, build, rtt, rounds }) => {
            ensure!(
                source.is_some() || !only.contains(&SitesCase::Build),
                Usage("the build case needs --source".into())
            );
            sites::run(&sites::Settings { only, source, build, rtt, rounds })
        }
        BenchCommand::Unpack { files } => unpack::run(files),
        BenchCommand::Scale { files, meta } => scale::run(files, meta.map(|url| url.to_string())),
    }
}
