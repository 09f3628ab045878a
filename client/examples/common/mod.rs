//! The command line that the examples share: `CLUSTER PATH [COUNT] [majority|one|own]`.

use std::error::Error;
use std::process::ExitCode;

use stripefs_client::{Client, ErrorKind, File, Voters};

pub type Outcome<T = ()> = Result<T, Box<dyn Error>>;

pub struct Job {
    pub client: Client,
    pub path: String,
    pub count: u64,
    pub voters: Voters,
}

impl Job {
    fn from_arguments() -> Outcome<Self> {
        const USAGE: &str = "usage: CLUSTER_FOLDER PATH [COUNT] [majority|one|own]";
        let mut arguments = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
        let (cluster, path) = arguments.next().zip(arguments.next()).ok_or(USAGE)?;
        let count = arguments.next().map_or(Ok(100), |count| count.parse()).map_err(|_| USAGE)?;
        let voters = match arguments.next().as_deref() {
            None | Some("majority") => Voters::Majority,
            Some("one") => Voters::One,
            Some("own") => Voters::Own,
            Some(_) => return Err(USAGE.into()),
        };
        Ok(Self { client: Client::connect(cluster)?, path, count, voters })
    }

    /// Several copies of an example may start at once.
    pub fn open_or_create(&self, suffix: &str, size: u64) -> Outcome<File> {
        let path = format!("{}{suffix}", self.path);
        let file = match self.client.create(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => self.client.open(&path)?,
            created => created?,
        };
        file.grow_to(size)?;
        Ok(file)
    }
}

pub fn number(bytes: &[u8]) -> u64 {
    bytes.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

pub fn run(example: fn(&Job) -> Outcome) -> ExitCode {
    let outcome = Job::from_arguments().and_then(|job| example(&job));
    outcome.inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
