//! The files that a cluster folder keeps for reaching etcd.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use stripefs_etcd::{Client, Settings, Tls};
use stripefs_wire::Identity;
use stripefs_wire::authority::Authority;
use stripefs_wire::credentials::Credentials;

use super::folder::replace_file;
use super::{Cluster, Config, Folder};
use crate::{Usage, cli};

const AUTHORITY: &str = "etcd-ca.pem";
const CERTIFICATE: &str = "etcd.pem";
const KEY: &str = "etcd.key";
const PASSWORD: &str = "etcd-password";

fn files(arguments: &cli::Etcd) -> impl Iterator<Item = (&'static str, &Path)> {
    let given =
        [&arguments.etcd_ca, &arguments.etcd_cert, &arguments.etcd_key, &arguments.etcd_password_file];
    [AUTHORITY, CERTIFICATE, KEY, PASSWORD]
        .into_iter()
        .zip(given)
        .filter_map(|(name, path)| Some((name, path.as_deref()?)))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {path:?}"))
}

/// Checks the arguments, and puts their part into `config`.
pub fn configure(config: &mut Config, arguments: &cli::Etcd) -> Result<()> {
    let Some(url) = &arguments.meta else { return Ok(()) };
    ensure!(url.uses_tls == arguments.etcd_ca.is_some(), Usage("etcds:// and --etcd-ca go together".into()));
    files(arguments).try_for_each(|(_, path)| read(path).map(drop))?;
    (config.meta, config.etcd_user) = (Some(url.clone()), arguments.etcd_user.clone());
    Ok(())
}

fn keep(folder: &Folder, name: &str, from: &Path) -> Result<()> {
    replace_file(&folder.credentials().join(name), &read(from)?, 0o600)
}

pub fn keep_secrets(folder: &Folder, arguments: &cli::Etcd) -> Result<()> {
    files(arguments).try_for_each(|(name, path)| keep(folder, name, path))
}

pub fn copy_secrets(from: &Folder, to: &Folder) -> Result<()> {
    let paths = [AUTHORITY, CERTIFICATE, KEY, PASSWORD].map(|name| (name, from.credentials().join(name)));
    paths
        .iter()
        .filter(|(_, path)| path.exists() && from.0 != to.0)
        .try_for_each(|(name, path)| keep(to, name, path))
}

/// `None` also for a folder that is not given etcd's secrets.
pub fn client_if_entrusted(cluster: &Cluster) -> Result<Option<Arc<Client>>> {
    let credentials = cluster.folder.credentials();
    let is_entrusted = Credentials::exist(&credentials, Identity::Meta) || Authority::exists(&credentials);
    if is_entrusted { client(cluster) } else { Ok(None) }
}

/// `None` if the metadata is not in etcd.
pub fn client(Cluster { folder, config }: &Cluster) -> Result<Option<Arc<Client>>> {
    let Some(url) = &config.meta else { return Ok(None) };
    let (secret, mut settings) = (
        |name| read(&folder.credentials().join(name)),
        Settings { members: url.members.clone(), ..Settings::default() },
    );
    if url.uses_tls {
        let identity = if folder.credentials().join(CERTIFICATE).exists() {
            Some((secret(CERTIFICATE)?, secret(KEY)?))
        } else {
            None
        };
        settings.tls = Some(Tls { authority: secret(AUTHORITY)?, identity });
    }
    if let Some(user) = &config.etcd_user {
        let password = String::from_utf8(secret(PASSWORD)?).context("etcd's password is not text")?;
        settings.login = Some((
            user.clone(),
            password.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into(),
        ));
    }
    Ok(Some(Client::new(settings, config.id())?))
}
