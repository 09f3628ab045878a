//! TLS settings that follow the credential files, so that a renewal needs no restart.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::SetupError;
use crate::credentials::Credentials;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Edition<Config> {
    pub credentials: Credentials,
    pub config: Config,
}

type Build<Config> = Box<dyn Fn(&Credentials) -> Result<Config, SetupError> + Send + Sync>;

pub(super) struct Renewing<Config> {
    build: Build<Config>,
    /// With when the files were last looked at.
    newest: Mutex<(Arc<Edition<Config>>, Instant)>,
}

impl<Config> Renewing<Config> {
    pub fn new(credentials: Credentials, build: Build<Config>) -> Result<Self, SetupError> {
        let edition = Edition { config: build(&credentials)?, credentials };
        Ok(Self { build, newest: Mutex::new((Arc::new(edition), Instant::now())) })
    }

    pub fn recent(&self) -> Arc<Edition<Config>> {
        self.no_older_than(LOOK_INTERVAL)
    }

    pub fn current(&self) -> Arc<Edition<Config>> {
        self.no_older_than(Duration::ZERO)
    }

    fn no_older_than(&self, age: Duration) -> Arc<Edition<Config>> {
        let (edition, looked) = &mut *self.newest.lock();
        if looked.elapsed() >= age {
            *looked = Instant::now();
            // A key that does not fit its certificate is one that has yet to be copied.
            if let Some(credentials) = edition.credentials.renewal()
                && let Ok(config) = (self.build)(&credentials)
            {
                tracing::info!("The renewed credentials are in use.");
                *edition = Arc::new(Edition { credentials, config });
            }
        }
        edition.clone()
    }
}
