//! The arguments of `stripefs bench`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use stripefs_bench::masking::MaskingCase;
use stripefs_bench::sites::SitesCase;

use super::parse_interval;
use crate::address::EtcdUrl;
use crate::units::{parse_round_trip, parse_size};

#[derive(Subcommand)]
pub enum BenchCommand {
    /// Time a rebuild and a catch-up, and compare reads during a rebuild with degraded reads
    Rebuild(RebuildBench),
    /// Slow one node, and compare the masking modes. All cases together take about ten minutes
    #[command(
        after_help = "Examples:\n  stripefs bench masking --only read\n  stripefs bench masking --only replay --iolog job.log"
    )]
    Masking(MaskingBench),
    /// Compare timestamp ordering with three locking protocols and with none, in simulation
    Ordering {
        /// The virtual time to measure each figure over
        #[arg(long, default_value = "20s", value_parser = parse_interval, value_name = "DURATION")]
        time: Duration,
    },
    /// Time a build, writers in different subtrees and a pipeline, on three sites
    #[command(after_help = "Example:\n  stripefs bench sites --source zlib-1.2.13.tar.gz")]
    Sites(SitesBench),
    /// Time unpacking small files with tar, with and without deep control
    Unpack {
        #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..))]
        files: u32,
    },
    /// Compare the time for each operation, and memory, with many files and with a tenth as many
    Scale {
        #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(10_000..))]
        files: u32,
        /// Keep the metadata in this etcd. What is stored there is left for you to delete
        #[arg(long, value_name = "URL")]
        meta: Option<EtcdUrl>,
    },
}

#[derive(Args)]
pub struct MaskingBench {
    /// The cases to run, with commas between [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true, value_name = "CASES")]
    pub only: Vec<MaskingCase>,
    /// Where the read case puts its chart
    #[arg(long, default_value = "masking.svg", value_name = "FILE")]
    pub svg: PathBuf,
    /// What the replay case replays, from fio's --write_iolog [default: a short mix of reads and writes]
    #[arg(long, value_name = "FILE")]
    pub iolog: Option<PathBuf>,
}

#[derive(Args)]
pub struct RebuildBench {
    #[arg(long, default_value_t = 6)]
    pub nodes: u16,
    #[arg(long, default_value = "raid6")]
    pub layout: String,
    /// As for `stripefs up`
    #[arg(long, default_value = "bandwidth=40M,seek=0ms", value_name = "MODEL")]
    pub disk: String,
    /// How much data to store
    #[arg(long, default_value = "2G", value_parser = parse_size)]
    pub size: u64,
}

#[derive(Args)]
pub struct SitesBench {
    /// The cases to run, with commas between [default: all, but build only with --source]
    #[arg(long, value_delimiter = ',', ignore_case = true, value_name = "CASES")]
    pub only: Vec<SitesCase>,
    /// A tar archive of a source tree, with one folder at its top
    #[arg(long, value_name = "FILE")]
    pub source: Option<PathBuf>,
    /// What to run in that folder
    #[arg(long, default_value = "./configure && make", value_name = "COMMAND")]
    pub build: String,
    #[arg(long, default_value = "120ms", value_parser = parse_round_trip, value_name = "DURATION")]
    pub rtt: Duration,
    /// How often to measure each figure, for its median
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    pub rounds: u8,
}
