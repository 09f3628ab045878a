//! Hosts and ports, and the place of an etcd cluster, as people type them.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use stripefs_meta::host_of;
use stripefs_wire::map::{MAX_ADDRESS_BYTES, Racks};

pub const META_PORT: u16 = 7400;
pub const NODE_PORT: u16 = 7401;
pub const SITE_PORT: u16 = 7402;
const ETCD_PORT: u16 = 2379;

/// Gives `host:port` in lower case, with an IPv6 address in brackets.
pub fn parse_address(text: &str, default_port: Option<u16>) -> Result<String, String> {
    let lowercase = text.trim().to_ascii_lowercase();
    let (host, port) = match lowercase.rsplit_once(':') {
        Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, port.parse().ok()),
        _ => (&*lowercase, default_port),
    };
    let is_name =
        !host.is_empty() && host.chars().all(|each| each.is_ascii_alphanumeric() || "-._".contains(each));
    let host = match host.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        Ok(address) => Some(format!("[{address}]")),
        Err(_) => is_name.then(|| host.into()),
    };
    let address = host.zip(port.filter(|port| *port > 0)).map(|(host, port)| format!("{host}:{port}"));
    address
        .filter(|address| address.len() <= MAX_ADDRESS_BYTES)
        .ok_or(format!("{text:?} is not an address like host:7401, 192.0.2.1:7401 or [2001:db8::1]:7401"))
}

/// Where a node is to run. Without a port, one is chosen that its host does not use yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodePlace {
    host: String,
    port: Option<u16>,
}

impl std::str::FromStr for NodePlace {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = parse_address(text, Some(NODE_PORT))?;
        let host = host_of(&address).into();
        Ok(Self { host, port: parse_address(text, None).ok().and_then(|address| port_of(&address)) })
    }
}

/// A host as it stands in the nodes' addresses.
pub fn parse_host(text: &str) -> Result<String, String> {
    match text.parse()? {
        NodePlace { host, port: None } => Ok(host),
        _ => Err(format!("{text:?} has a port; give only the host")),
    }
}

/// Reads `a,b=one`. Without a name, the hosts are in no rack.
pub fn parse_rack(text: &str) -> Result<Racks, String> {
    let (hosts, name) = text.split_once('=').ok_or(format!("{text:?} is not like HOST,HOST=RACK"))?;
    let name = name.trim().to_ascii_lowercase();
    if name.len() > 63 || !name.chars().all(|each| each.is_ascii_alphanumeric() || "-._".contains(each)) {
        return Err(format!("{name:?} is not a rack's name; use up to 63 letters, digits, dots and dashes"));
    }
    hosts.split(',').map(|host| Ok((parse_host(host)?, name.clone()))).collect()
}

pub fn join_racks(given: &[Racks]) -> Result<Racks, String> {
    let mut racks = Racks::new();
    for (host, rack) in given.iter().flatten() {
        if racks.insert(host.clone(), rack.clone()).is_some_and(|other| other != *rack) {
            return Err(format!("{host} cannot be in two racks"));
        }
    }
    Ok(racks)
}

/// An address for each place. Those without a port get the lowest from 7401 that nothing else has on their host.
pub fn assign_ports(places: &[NodePlace], taken: &[String]) -> Result<Vec<String>, String> {
    let given = |place: &NodePlace| place.port.map(|port| format!("{}:{port}", place.host));
    let mut taken = BTreeSet::from_iter(taken.iter().cloned().chain(places.iter().filter_map(given)));
    let assign = |place: &NodePlace| {
        let ports = (NODE_PORT..=u16::MAX).filter(|port| *port != SITE_PORT);
        let mut candidates = ports.map(|port| format!("{}:{port}", place.host));
        given(place)
            .or_else(|| candidates.find(|address| taken.insert(address.clone())))
            .ok_or(format!("{} has no port left", place.host))
    };
    places.iter().map(assign).collect()
}

pub fn port_of(address: &str) -> Option<u16> {
    address.rsplit_once(':')?.1.parse().ok()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EtcdUrl {
    pub members: Vec<String>,
    pub uses_tls: bool,
}

impl std::str::FromStr for EtcdUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lowercase = text.trim().to_ascii_lowercase();
        let Some((scheme @ ("etcd" | "etcds"), members)) = lowercase.split_once("://") else {
            return Err(format!("{text:?} is not like etcd://a:2379,b:2379, or etcds:// for TLS"));
        };
        let members =
            members.trim_end_matches('/').split(',').map(|member| parse_address(member, Some(ETCD_PORT)));
        Ok(Self { members: members.collect::<Result<_, _>>()?, uses_tls: scheme == "etcds" })
    }
}

impl std::fmt::Display for EtcdUrl {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "etcd{}://{}", if self.uses_tls { "s" } else { "" }, self.members.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_both_kinds_of_address_are_read_with_or_without_a_port() {
        let read = ["Host", " a.b:1 ", "10.0.0.1", "FD00:0::1", "[::1]", "[::1]:2"]
            .map(|text| parse_address(text, Some(9)).unwrap());
        assert_eq!(read, ["host:9", "a.b:1", "10.0.0.1:9", "[fd00::1]:9", "[::1]:9", "[::1]:2"]);
        assert!(
            ["", "a:", "a:0", "a:65536", "a b", "a,b", "a\":1", ":1"].iter().all(|text| parse_address(
                text,
                Some(9)
            )
            .is_err())
        );
    }

    #[test]
    fn a_host_that_is_named_again_gets_its_next_free_port() {
        let places = ["a", "A", "b", "a", "a:7403", "::1", "[::1]"].map(|text| text.parse().unwrap());
        assert_eq!(
            assign_ports(&places, &["b:7401".into()]).unwrap(),
            ["a:7401", "a:7404", "b:7403", "a:7405", "a:7403", "[::1]:7401", "[::1]:7403"]
        );
    }
}
