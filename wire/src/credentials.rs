//! What a process proves itself with, and checks its peers by.
//!
//! A certificate's one DNS name gives its holder's [`Identity`].

use std::path::{Path, PathBuf};
use std::{fs, io};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::{Identity, Serial};

pub(crate) const AUTHORITY_FILE: &str = "ca.pem";
/// Serial numbers, one to a line.
pub(crate) const REVOKED_FILE: &str = "revoked";

#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error("cannot use {path:?}: {error}")]
    File { path: PathBuf, error: io::Error },
    #[error("{path:?} is not a PEM certificate or key: {error}")]
    Pem { path: PathBuf, error: rustls::pki_types::pem::Error },
    #[error(
        "{folder:?} has no credentials for the role {identity}; make some with `stripefs credentials issue`"
    )]
    Absent { folder: PathBuf, identity: Identity },
    #[error("{path:?} is not a certificate for the role {identity}")]
    Role { path: PathBuf, identity: Identity },
    #[error("line {line} of {path:?} is damaged")]
    Line { path: PathBuf, line: usize },
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
}

pub struct Credentials {
    folder: PathBuf,
    pub(crate) identity: Identity,
    serial: Serial,
    pub(crate) authority: CertificateDer<'static>,
    pub(crate) certificate: CertificateDer<'static>,
    pub(crate) key: PrivateKeyDer<'static>,
    /// As far as was known when these were issued.
    pub(crate) revoked: Vec<Serial>,
}

impl Credentials {
    pub fn exist(folder: &Path, identity: Identity) -> bool {
        fs::exists(folder.join(format!("{identity}.pem"))).unwrap_or(true)
    }

    pub fn load(folder: &Path, identity: Identity) -> Result<Self, CredentialsError> {
        if !Self::exist(folder, identity) {
            return Err(CredentialsError::Absent { folder: folder.into(), identity });
        }
        let path = folder.join(format!("{identity}.pem"));
        let certificate = read_pem(path.clone())?;
        let (_, serial) = holder_of(&certificate)
            .filter(|(holder, _)| *holder == identity)
            .ok_or(CredentialsError::Role { path, identity })?;
        Ok(Self {
            folder: folder.into(),
            identity,
            serial,
            authority: read_pem(folder.join(AUTHORITY_FILE))?,
            certificate,
            key: read_pem(folder.join(format!("{identity}.key")))?,
            revoked: read_lines(folder.join(REVOKED_FILE), |line| line.parse().ok().map(Serial))?,
        })
    }

    pub fn serial(&self) -> Serial {
        self.serial
    }

    /// What the files hold now, if that is another certificate from the same authority.
    pub(crate) fn renewal(&self) -> Option<Self> {
        // They may be half copied, and are looked at again.
        let now = Self::load(&self.folder, self.identity).ok()?;
        (now.authority == self.authority && now.certificate != self.certificate).then_some(now)
    }
}

pub(crate) fn holder_of(certificate: &CertificateDer<'_>) -> Option<(Identity, Serial)> {
    let parsed = webpki::EndEntityCert::try_from(certificate).ok()?;
    let serial = parsed.serial().iter().fold(0, |serial, byte| serial << 8 | u64::from(*byte));
    Some((parsed.valid_dns_names().find_map(Identity::from_host_name)?, Serial(serial)))
}

/// A file that is not there has no lines.
pub(crate) fn read_lines<T>(
    path: PathBuf,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, CredentialsError> {
    let text = match fs::read_to_string(&path) {
        Ok(text) => text,
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        Err(error) => return Err(CredentialsError::File { path, error }),
    };
    let lines = text.lines().map(str::trim).zip(1..).filter(|(text, _)| !text.is_empty());
    lines
        .map(|(text, line)| parse(text).ok_or_else(|| CredentialsError::Line { path: path.clone(), line }))
        .collect()
}

fn read_pem<T: PemObject>(path: PathBuf) -> Result<T, CredentialsError> {
    match fs::read(&path) {
        Ok(text) => T::from_pem_slice(&text).map_err(|error| CredentialsError::Pem { path, error }),
        Err(error) => Err(CredentialsError::File { path, error }),
    }
}
