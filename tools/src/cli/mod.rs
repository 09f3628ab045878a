//! The command line.

mod bench;
mod helper;
mod machines;
mod sites;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Parser, Subcommand};
use stripefs_mountd::MountOptions;
use stripefs_wire::map::Racks;

pub use self::bench::{BenchCommand, MaskingBench, RebuildBench, SitesBench};
pub use self::helper::{MountHelper, UmountHelper, words};
pub use self::machines::{CredentialsCommand, Etcd, Init, Issue};
pub use self::sites::{SitePolicy, SitesCommand, SitesUp};
use crate::address::{NODE_PORT, NodePlace, parse_address, parse_host, parse_rack};
use crate::units::{
    parse_bandwidth, parse_capacity, parse_disk, parse_duration, parse_masking, parse_rebuild_delay,
    parse_size, parse_small_writes,
};

/// A filesystem that stripes files with parity over storage nodes.
#[derive(Parser)]
#[command(name = "stripefs", version, after_help = "Example:\n  stripefs up ./mnt")]
pub struct Arguments {
    /// The folder with the cluster's configuration, credentials and data [default: $XDG_DATA_HOME/stripefs]
    #[arg(long, global = true, env = "STRIPEFS_CLUSTER", value_name = "DIR")]
    pub cluster: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Start a cluster on this machine, making it if need be, and mount it
    #[command(
        after_help = "Examples:\n  stripefs up ./mnt\n  stripefs up ./mnt --nodes 5 --layout raid5 --disk hdd --daemon"
    )]
    Up(Up),
    /// Flush, unmount and stop everything
    #[command(after_help = "Example:\n  stripefs down --cluster ./cluster")]
    Down,
    /// Mount a running cluster once more; `umount` ends it
    #[command(after_help = "Example:\n  stripefs mount ./other -o ro --daemon")]
    Mount {
        #[command(flatten)]
        mount: Mount,
        /// Return once the mount works
        #[arg(long)]
        daemon: bool,
    },
    /// End one mount, and wait until all that was written to it is durable
    #[command(after_help = "Example:\n  stripefs unmount ./other")]
    Unmount { mountpoint: PathBuf },
    /// Show the cluster's health, problems, mounts and nodes
    #[command(after_help = "Example:\n  stripefs status --json")]
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check this machine and etcd for what usually goes wrong. It changes nothing
    #[command(after_help = "Example:\n  stripefs doctor --cluster /var/lib/stripefs")]
    Doctor {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Watch each node's bandwidth, latency, queue, cache and state
    #[command(after_help = "Example:\n  stripefs top --interval 500ms")]
    Top {
        /// The time between frames
        #[arg(long, default_value = "1s", value_parser = parse_interval, value_name = "DURATION")]
        interval: Duration,
        /// Print this many frames as plain text, and end
        #[arg(long, short = 'n', value_name = "FRAMES")]
        count: Option<u64>,
    },
    /// Wait until the cluster's health is ok
    #[command(after_help = "Example:\n  stripefs wait --timeout 10m")]
    Wait {
        #[arg(long, default_value = "60s", value_parser = parse_duration, value_name = "DURATION")]
        timeout: Duration,
    },
    /// Show or set how files are striped
    #[command(subcommand, after_help = "Example:\n  stripefs layout set ./mnt/scratch raid0")]
    Layout(LayoutCommand),
    /// Print the graph that an array operation runs, as Graphviz DOT
    #[command(after_help = "Example:\n  stripefs graph raid6 small-write | dot -Tsvg > small-write.svg")]
    Graph {
        layout: String,
        /// read, degraded-read, logged-read, write, mirrored-write, logged-write, blind-write, small-write, reconstruct-write, large-write, degraded-write or mend
        operation: String,
        /// The nodes that a layout without numbers spans [default: 6, or as many as it needs]
        #[arg(long)]
        nodes: Option<usize>,
    },
    /// Make a node's disk misbehave on purpose
    #[command(
        subcommand,
        after_help = "Examples:\n  stripefs fault slow 2 --factor 10 --for 30s\n  stripefs fault clear"
    )]
    Fault(FaultCommand),
    /// Add, drain, stop, start, replace or maintain a storage node
    #[command(
        subcommand,
        after_help = "Examples:\n  stripefs node add e.example.org\n  stripefs node drain 2\n  stripefs node replace 1\n  stripefs node maintain --host b --for 1h"
    )]
    Node(NodeCommand),
    /// Check every block against its checksum, and data against parity, while the cluster is in use
    #[command(after_help = "Example:\n  stripefs scrub --repair")]
    Scrub {
        #[command(flatten)]
        check: Check,
        /// Only the files that are known to be damaged
        #[arg(long)]
        known: bool,
    },
    /// Check the names against each other and against the nodes' objects, while the cluster is in use
    #[command(after_help = "Example:\n  stripefs fsck --json")]
    Fsck(Check),
    /// Copy the metadata onto the nodes now. It is also done every minute, and by `down`
    #[command(after_help = "Example:\n  stripefs backup")]
    Backup,
    /// Rebuild lost metadata from the newest backup on the nodes
    #[command(after_help = "Example:\n  stripefs restore")]
    Restore {
        /// Set aside the metadata store that is there
        #[arg(long)]
        force: bool,
    },
    /// Keep one filesystem at several sites, writable at each
    #[command(
        subcommand,
        after_help = "Examples:\n  stripefs sites up ./sites --rtt 120ms\n  stripefs sites init ./invitations paris oslo lima"
    )]
    Sites(SitesCommand),
    /// Measure a scratch cluster
    #[command(subcommand, after_help = "Example:\n  stripefs bench masking --only read")]
    Bench(BenchCommand),
    /// Make a cluster for several machines, with its certificate authority in the cluster folder
    #[command(
        after_help = "Examples:\n  stripefs init --nodes a,b,c,d --meta-hosts a,b,c --meta etcd://a,b,c\n  stripefs init --nodes a,a,b,b,c,c --meta-hosts a"
    )]
    Init(Init),
    /// Issue, list and revoke the credentials of machines and people
    #[command(
        subcommand,
        after_help = "Examples:\n  stripefs credentials issue hosts/a --host a --meta --client\n  stripefs credentials revoke a"
    )]
    Credentials(CredentialsCommand),
    /// Run a storage node until it is signalled to stop
    #[command(after_help = "Example:\n  stripefs nasd --cluster /var/lib/stripefs")]
    Nasd {
        /// [default: the one whose credentials are in the cluster folder]
        node: Option<u32>,
        /// [default: the node's port on every interface]
        #[arg(long, value_name = "ADDRESS:PORT")]
        listen: Option<SocketAddr>,
    },
    /// Run a metadata process until it is signalled to stop. With etcd, one is active and the others stand by
    #[command(after_help = "Example:\n  stripefs meta --cluster /var/lib/stripefs")]
    Meta {
        /// [default: the service's port on every interface]
        #[arg(long, value_name = "ADDRESS:PORT")]
        listen: Option<SocketAddr>,
    },
    /// Move the metadata from the cluster folder into etcd. The metadata service must be stopped
    #[command(after_help = "Example:\n  stripefs migrate --meta etcd://a:2379,b:2379,c:2379")]
    Migrate {
        #[command(flatten)]
        etcd: Etcd,
        /// Replace any metadata that etcd has for this cluster
        #[arg(long)]
        force: bool,
    },
    /// Print the cluster's metrics in Prometheus's format, or serve them
    #[command(after_help = "Example:\n  stripefs metrics --listen 127.0.0.1:7409")]
    Metrics {
        /// Serve them over HTTP at /metrics, to anyone who can connect
        #[arg(long, value_name = "ADDRESS:PORT")]
        listen: Option<SocketAddr>,
    },
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(stripefs completions bash)")]
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    #[command(after_help = "Example:\n  stripefs man | man -l -")]
    Man,
    /// The processes that `up` starts
    #[command(subcommand, hide = true)]
    Serve(ServeCommand),
    /// Prints the kernel's size of a file, for a mount
    #[command(hide = true)]
    Probe { path: PathBuf },
    /// What `mount` runs, as `mount.fuse.stripefs`
    #[command(hide = true)]
    MountHelper(MountHelper),
    /// What `umount` runs, as `umount.fuse.stripefs`
    #[command(hide = true)]
    UmountHelper(UmountHelper),
}

#[derive(Args)]
pub struct Up {
    pub mountpoint: PathBuf,
    /// The storage nodes of a new cluster [default: 6]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub nodes: Option<u16>,
    /// raid0, raid1, raid4, raid5, raid6, raid5:3+1, rs:K+M, chained or interleaved [default: raid6]
    #[arg(long)]
    pub layout: Option<String>,
    /// How much of a file goes to one node before the next, from 4K to 1M [default: 256K]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    pub stripe_unit: Option<u64>,
    /// Each node's block cache [default: as last time, at first 64M]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    pub cache: Option<u64>,
    /// The most that each node stores [default: as last time, at first its share of the free space]
    #[arg(long, value_parser = parse_capacity, value_name = "SIZE")]
    pub capacity: Option<u64>,
    /// Each node's disk model: none, hdd, ssd, or like bandwidth=40M,seek=0ms [default: as last time, at first none]
    #[arg(long, value_parser = |text: &str| parse_disk(text).map(|_| text.trim().to_ascii_lowercase()), value_name = "MODEL")]
    pub disk: Option<String>,
    /// How slow nodes are hidden: off, cache (a global cache), or full (also reading and writing around them) [default: as last time, at first full]
    #[arg(long, value_parser = |text: &str| parse_masking(text).map(|_| text.trim().to_ascii_lowercase()), value_name = "MODE")]
    pub masking: Option<String>,
    /// Writes leave a slow node out only if their stripes can then lose this many more [default: as last time, at first 1]
    #[arg(long, value_parser = clap::value_parser!(u8).range(0..=4), value_name = "NODES")]
    pub min_spare: Option<u8>,
    /// How overwrites of a few blocks reach the parity: logged, or in-place [default: as last time, at first logged]
    #[arg(long, value_parser = |text: &str| parse_small_writes(text).map(|_| text.trim().to_ascii_lowercase()), value_name = "WAY")]
    pub small_writes: Option<String>,
    /// Rebuild a node onto the others once it has been down this long, or never [default: as last time, at first 10m]
    #[arg(long, value_parser = |text: &str| parse_rebuild_delay(text).map(|_| text.trim().to_ascii_lowercase()), value_name = "DURATION")]
    pub rebuild_after: Option<String>,
    /// Check and mend every block this long after the last time, or never [default: as last time, at first 30d]
    #[arg(long, value_parser = |text: &str| parse_rebuild_delay(text).map(|_| text.trim().to_ascii_lowercase()), value_name = "DURATION")]
    pub scrub_every: Option<String>,
    #[command(flatten)]
    pub etcd: Etcd,
    /// The first of the loopback UDP ports to use, one for metadata and one for each node [default: as last time, at first any]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    pub port: Option<u16>,
    /// Mount options, as for `stripefs mount`
    #[arg(short = 'o', value_parser = check_options, value_name = "OPTIONS")]
    pub options: Vec<String>,
    /// Return once the mount works
    #[arg(long)]
    pub daemon: bool,
}

#[derive(Args)]
pub struct Check {
    /// Mend what is found. Without this, nothing is changed
    #[arg(long)]
    pub repair: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args, Clone)]
pub struct Mount {
    pub mountpoint: PathBuf,
    /// With commas between: ro, rw, sync, allow_other, allow_root, noatime, control=deep|fine, [no]dev, [no]suid, [no]exec
    #[arg(short = 'o', value_parser = check_options, value_name = "OPTIONS")]
    pub options: Vec<String>,
}

#[derive(Subcommand)]
pub enum LayoutCommand {
    /// Print a file's layout, or the one that a directory gives to what is made in it
    Get { path: PathBuf },
    /// Set the layout for what is made in a directory from now on
    Set {
        directory: PathBuf,
        layout: String,
        /// [default: as the directory has it]
        #[arg(long, value_parser = parse_size, value_name = "SIZE")]
        stripe_unit: Option<u64>,
    },
    /// Print how many nodes a layout must be able to lose for a directory to be given it, or as an admin set that
    Floor {
        #[arg(value_parser = clap::value_parser!(u8).range(0..=4))]
        nodes: Option<u8>,
    },
}

#[derive(Subcommand)]
pub enum FaultCommand {
    /// Slow a node's disk
    Slow {
        #[command(flatten)]
        schedule: Schedule,
        #[command(flatten)]
        slowness: Slowness,
    },
    /// Make a node's disk finish nothing
    Stall(Schedule),
    /// Make a node's disk fail every request
    Error(Schedule),
    /// Damage stored blocks on a node. Files without redundancy lose them for good
    Corrupt {
        node: u32,
        #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..))]
        blocks: u32,
    },
    /// End the faults on one node, or on all
    Clear { node: Option<u32> },
}

#[derive(Args)]
pub struct Schedule {
    pub node: u32,
    /// End by itself after this long
    #[arg(long = "for", value_parser = parse_duration, value_name = "DURATION")]
    pub lasting: Option<Duration>,
    /// Begin after this long
    #[arg(long, default_value = "0s", value_parser = parse_duration, value_name = "DURATION")]
    pub after: Duration,
}

#[derive(Args)]
#[group(required = true, multiple = true)]
pub struct Slowness {
    /// Take this many times as long. Without a disk model, as long as the ssd model would, times this
    #[arg(long, value_parser = parse_factor)]
    pub factor: Option<f64>,
    /// Transfer this much a second
    #[arg(long, value_parser = parse_bandwidth, value_name = "SIZE")]
    pub bandwidth: Option<u64>,
    /// Take this long to seek
    #[arg(long, value_parser = parse_duration, value_name = "DURATION")]
    pub seek: Option<Duration>,
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Sync a node and stop its process
    Stop { node: u32 },
    /// Start a node again. It copies only what it missed
    Start { node: u32 },
    /// Erase a node's store, and rebuild it from the other nodes while the cluster is in use
    Replace {
        node: u32,
        /// Go ahead even though data would be lost
        #[arg(long)]
        force: bool,
        /// Return once the rebuild has begun
        #[arg(long)]
        no_wait: bool,
        /// Where the node is from now on, in a cluster of several machines
        #[arg(long, value_parser = parse_node_address, value_name = "HOST[:PORT]")]
        address: Option<String>,
    },
    /// Have a node that is an old copy serve its old blocks, where nothing newer is left
    Trust {
        node: u32,
        /// Go ahead even though files will have old bytes
        #[arg(long)]
        force: bool,
    },
    /// Add a node. It takes its share of the data while the cluster is in use
    Add {
        /// Where it will run, in a cluster of several machines. Name a host once for each disk that it is to have in all, or give a port
        #[arg(value_delimiter = ',', value_name = "HOST[:PORT]")]
        address: Vec<NodePlace>,
        /// The rack of each new host; may be given more than once
        #[arg(long, value_parser = parse_rack, value_name = "HOST,...=RACK", requires = "address")]
        racks: Vec<Racks>,
        /// Return before the data has moved
        #[arg(long)]
        no_wait: bool,
    },
    /// Move a node's data to the others while the cluster is in use, and then remove the node
    Drain {
        node: u32,
        /// Return before the data has moved. Run the command again to remove the node
        #[arg(long)]
        no_wait: bool,
        /// Keep the node after all
        #[arg(long, conflicts_with = "no_wait")]
        cancel: bool,
    },
    /// Keep nodes from being rebuilt on the others while they are down, as for a reboot
    #[command(group(ArgGroup::new("which").required(true)), group(ArgGroup::new("time").required(true)))]
    Maintain {
        #[arg(group = "which")]
        node: Option<u32>,
        /// All the nodes on this host
        #[arg(long, group = "which", value_parser = parse_host)]
        host: Option<String>,
        /// From now, for this long
        #[arg(long = "for", group = "time", value_parser = parse_duration, value_name = "DURATION")]
        lasting: Option<Duration>,
        /// End it now
        #[arg(long, group = "time")]
        end: bool,
    },
    /// Put hosts into racks, or with no name after the = take them out. The data then moves to suit
    Racks {
        #[arg(required = true, value_parser = parse_rack, value_name = "HOST,...=RACK")]
        racks: Vec<Racks>,
    },
}

#[derive(Subcommand)]
pub enum ServeCommand {
    Node { id: u32 },
    Meta,
    Mount(Mount),
    Relay,
}

fn parse_node_address(text: &str) -> Result<String, String> {
    parse_address(text, Some(NODE_PORT))
}

fn check_options(text: &str) -> Result<String, String> {
    text.parse::<MountOptions>().map(|_| text.to_owned())
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let is_sane = |interval: &Duration| *interval >= Duration::from_millis(100);
    Some(parse_duration(text)?).filter(is_sane).ok_or("it must be at least 100ms".into())
}

fn parse_factor(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|factor| (1.0..=1e6).contains(factor))
        .ok_or("the factor must be a number from 1 to 1000000".into())
}
