//! The cluster's certificate authority, and the certificates it issues.
//!
//! A certificate's one DNS name gives its holder's [`Identity`].

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::{ClusterId, Identity};

#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error("cannot use {path:?}: {error}")]
    File { path: PathBuf, error: io::Error },
    #[error("{path:?} is not a PEM certificate or key: {error}")]
    Pem { path: PathBuf, error: rustls::pki_types::pem::Error },
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
}

/// What one process needs to prove itself and to check its peers.
pub struct Credentials {
    pub(crate) authority: CertificateDer<'static>,
    pub(crate) certificate: CertificateDer<'static>,
    pub(crate) key: PrivateKeyDer<'static>,
}

impl Credentials {
    pub fn load(folder: &Path, identity: Identity) -> Result<Self, CredentialsError> {
        Ok(Self {
            authority: read_pem(folder.join("ca.pem"))?,
            certificate: read_pem(folder.join(format!("{identity}.pem")))?,
            key: read_pem(folder.join(format!("{identity}.key")))?,
        })
    }
}

/// Makes an authority in `folder`, which must not hold one, and credentials for each identity.
pub fn create(folder: &Path, cluster: ClusterId, identities: &[Identity]) -> Result<(), CredentialsError> {
    let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.map_err(|error| CredentialsError::File { path: folder.into(), error })?;

    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, format!("stripefs cluster {cluster}"));
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    let key = KeyPair::generate()?;
    write_pair(folder, "ca", &authority.self_signed(&key)?, &key)?;

    let issuer = Issuer::new(authority, key);
    for identity in identities {
        let mut holder = CertificateParams::new([identity.host_name()])?;
        holder.distinguished_name.push(DnType::CommonName, identity.host_name());
        holder.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        write_pair(folder, &identity.to_string(), &holder.signed_by(&key, &issuer)?, &key)?;
    }
    let synced = fs::File::open(folder).and_then(|folder| folder.sync_all());
    synced.map_err(|error| CredentialsError::File { path: folder.into(), error })
}

pub(crate) fn identity_of(certificate: &CertificateDer<'_>) -> Option<Identity> {
    webpki::EndEntityCert::try_from(certificate).ok()?.valid_dns_names().find_map(Identity::from_host_name)
}

fn read_pem<T: PemObject>(path: PathBuf) -> Result<T, CredentialsError> {
    match fs::read(&path) {
        Ok(text) => T::from_pem_slice(&text).map_err(|error| CredentialsError::Pem { path, error }),
        Err(error) => Err(CredentialsError::File { path, error }),
    }
}

fn write_pair(
    folder: &Path,
    stem: &str,
    certificate: &rcgen::Certificate,
    key: &KeyPair,
) -> Result<(), CredentialsError> {
    for (extension, text, mode) in [("pem", certificate.pem(), 0o644), ("key", key.serialize_pem(), 0o600)] {
        let path = folder.join(format!("{stem}.{extension}"));
        let written =
            OpenOptions::new().write(true).create_new(true).mode(mode).open(&path).and_then(|mut file| {
                file.write_all(text.as_bytes())?;
                file.sync_all()
            });
        written.map_err(|error| CredentialsError::File { path, error })?;
    }
    Ok(())
}
