//! The arguments that set up a cluster of several machines.

use std::path::PathBuf;

use clap::{ArgGroup, Args, Subcommand};
use stripefs_wire::map::Racks;

use crate::address::{EtcdUrl, META_PORT, NodePlace, parse_address, parse_rack};
use crate::units::parse_size;

#[derive(Args)]
pub struct Init {
    /// The storage nodes, which are numbered from 0 in this order. Name a host once for each disk [default ports: 7401, then 7403 and up]
    #[arg(long, required = true, value_delimiter = ',', value_name = "HOST[:PORT],...")]
    pub nodes: Vec<NodePlace>,
    /// Where metadata processes will run. Without etcd that is only this machine [default port: 7400]
    #[arg(long, required = true, value_delimiter = ',', value_parser = |text: &str| parse_address(text, Some(META_PORT)), value_name = "HOST[:PORT],...")]
    pub meta_hosts: Vec<String>,
    /// Hosts that can fail together; may be given more than once
    #[arg(long, value_parser = parse_rack, value_name = "HOST,...=RACK")]
    pub racks: Vec<Racks>,
    /// As for `stripefs up` [default: the one that stores most and survives the loss of any one machine or rack]
    #[arg(long)]
    pub layout: Option<String>,
    /// [default: 256K]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    pub stripe_unit: Option<u64>,
    #[command(flatten)]
    pub etcd: Etcd,
}

#[derive(Args, Clone)]
pub struct Etcd {
    /// Keep the metadata in etcd: etcd://HOST:PORT,... or, with TLS, etcds://HOST:PORT,...
    #[arg(long, value_name = "URL")]
    pub meta: Option<EtcdUrl>,
    /// The authority that etcd's certificates come from
    #[arg(long, requires = "meta", value_name = "PEM")]
    pub etcd_ca: Option<PathBuf>,
    /// A certificate to show etcd
    #[arg(long, requires_all = ["etcd_ca", "etcd_key"], value_name = "PEM")]
    pub etcd_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, requires = "etcd_cert", value_name = "PEM")]
    pub etcd_key: Option<PathBuf>,
    /// Log in to etcd as this user
    #[arg(long, requires_all = ["meta", "etcd_password_file"], value_name = "NAME")]
    pub etcd_user: Option<String>,
    /// A file with that user's password
    #[arg(long, requires = "etcd_user", value_name = "FILE")]
    pub etcd_password_file: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum CredentialsCommand {
    /// Make a cluster folder for another machine or person, or renew the credentials in one
    Issue(Issue),
    /// Show every certificate that has been issued
    List,
    /// Shut out certificates, at once and for good
    Revoke {
        /// A holder's name or a serial number, as `list` shows them
        #[arg(value_name = "HOLDER|SERIAL")]
        target: String,
        /// Keep the holder's newest certificate for each role, as after a renewal
        #[arg(long)]
        superseded: bool,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("roles").required(true).multiple(true)))]
pub struct Issue {
    /// The folder to make. Its name is the holder's
    pub folder: PathBuf,
    /// To run these storage nodes; may be given more than once
    #[arg(long, group = "roles", value_delimiter = ',', value_name = "NODE,...")]
    pub node: Vec<u32>,
    /// To run all the storage nodes on this host
    #[arg(long, group = "roles")]
    pub host: Option<String>,
    /// To run a metadata process
    #[arg(long, group = "roles")]
    pub meta: bool,
    /// To mount, and so to read and write every file
    #[arg(long, group = "roles")]
    pub client: bool,
    /// To change the cluster, check it and inject faults
    #[arg(long, group = "roles")]
    pub admin: bool,
}
