//! The cluster's certificate authority, and its record of what it has issued.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};

use crate::credentials::{AUTHORITY_FILE, CredentialsError, REVOKED_FILE, read_lines};
use crate::{ClusterId, Identity, Serial};

const KEY_FILE: &str = "ca.key";
const ISSUED_FILE: &str = "issued";
const PUBLIC: u32 = 0o644;
const PRIVATE: u32 = 0o600;

type Result<T> = std::result::Result<T, CredentialsError>;

pub struct Authority {
    folder: PathBuf,
    issuer: Issuer<'static, KeyPair>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Issued {
    pub serial: Serial,
    pub identity: Identity,
    /// A word for whoever was given it.
    pub holder: String,
}

fn parameters(cluster: ClusterId) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, format!("stripefs cluster {cluster}"));
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters
}

impl Authority {
    /// `folder` must not hold one.
    pub fn create(folder: &Path, cluster: ClusterId) -> Result<Self> {
        if folder.join(KEY_FILE).exists() {
            return Err(CredentialsError::File {
                path: folder.join(KEY_FILE),
                error: io::ErrorKind::AlreadyExists.into(),
            });
        }
        let key = KeyPair::generate()?;
        write(folder, AUTHORITY_FILE, &parameters(cluster).self_signed(&key)?.pem(), PUBLIC)?;
        write(folder, KEY_FILE, &key.serialize_pem(), PRIVATE)?;
        Self::open(folder, cluster)
    }

    pub fn exists(folder: &Path) -> bool {
        fs::exists(folder.join(KEY_FILE)).unwrap_or(true)
    }

    pub fn open(folder: &Path, cluster: ClusterId) -> Result<Self> {
        let key = KeyPair::from_pem(&read(folder.join(KEY_FILE))?)?;
        Ok(Self { folder: folder.into(), issuer: Issuer::new(parameters(cluster), key) })
    }

    /// Oldest first.
    pub fn issued(&self) -> Result<Vec<Issued>> {
        read_lines(self.folder.join(ISSUED_FILE), |line| {
            let (serial, rest) = line.split_once(' ')?;
            let (role, holder) = rest.split_once(' ')?;
            Some(Issued {
                serial: Serial(serial.parse().ok()?),
                identity: Identity::from_role(role)?,
                holder: holder.into(),
            })
        })
    }

    pub fn revoked(&self) -> Result<Vec<Serial>> {
        read_lines(self.folder.join(REVOKED_FILE), |line| line.parse().ok().map(Serial))
    }

    /// Those who are issued credentials from now on refuse these from the start.
    pub fn note_revoked(&self, revoked: &[Serial]) -> Result<()> {
        write_revoked(&self.folder, revoked)
    }

    /// Puts credentials for each identity into `folder`, in place of any that it has.
    pub fn issue(&self, folder: &Path, identities: &[Identity], holder: &str) -> Result<Vec<Issued>> {
        let mut made = Vec::new();
        for identity in identities {
            let (key, mut random) = (KeyPair::generate()?, [0; 8]);
            aws_lc_rs::rand::fill(&mut random).map_err(|_| rcgen::Error::RingUnspecified)?;
            let serial = Serial(u64::from_le_bytes(random) % 9_000_000_000_000 + 1_000_000_000_000);
            let mut parameters = CertificateParams::new([identity.host_name()])?;
            parameters.distinguished_name.push(DnType::CommonName, identity.host_name());
            parameters.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
            parameters.serial_number = Some(serial.0.into());
            let issued = Issued { serial, identity: *identity, holder: holder.into() };
            made.push((issued, parameters.signed_by(&key, &self.issuer)?, key));
        }
        // The record comes first, so that whatever exists can be revoked.
        let (earlier, new) = (self.issued()?, Vec::from_iter(made.iter().map(|(issued, ..)| issued.clone())));
        let line = |Issued { serial, identity, holder }: &Issued| format!("{serial} {identity} {holder}\n");
        write(&self.folder, ISSUED_FILE, &earlier.iter().chain(&new).map(line).collect::<String>(), PUBLIC)?;
        if folder != self.folder {
            write(folder, AUTHORITY_FILE, &read(self.folder.join(AUTHORITY_FILE))?, PUBLIC)?;
            write_revoked(folder, &self.revoked()?)?;
        }
        for (Issued { identity, .. }, certificate, key) in made {
            write(folder, &format!("{identity}.key"), &key.serialize_pem(), PRIVATE)?;
            write(folder, &format!("{identity}.pem"), &certificate.pem(), PUBLIC)?;
        }
        Ok(new)
    }
}

fn read(path: PathBuf) -> Result<String> {
    fs::read_to_string(&path).map_err(|error| CredentialsError::File { path, error })
}

fn write_revoked(folder: &Path, revoked: &[Serial]) -> Result<()> {
    write(
        folder,
        REVOKED_FILE,
        &revoked.iter().map(|serial| format!("{serial}\n")).collect::<String>(),
        PUBLIC,
    )
}

/// A crash leaves the old file or the new.
fn write(folder: &Path, name: &str, text: &str, mode: u32) -> Result<()> {
    let (path, draft) = (folder.join(name), folder.join(format!("{name}.new")));
    let write = || {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = File::options().write(true).create(true).truncate(true).mode(mode).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|error| CredentialsError::File { path, error })
}
