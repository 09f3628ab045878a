//! `stripefs metrics`: what `status` knows, in Prometheus's text format.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use stripefs_meta::Margin;
use stripefs_wire::health::Severity;
use tokio::net::{TcpListener, TcpStream};

use super::health::{self, NodeReport, Report};
use crate::local::Cluster;
use crate::remote::Remote;
use crate::serve::{self, StopSignals};

const MAX_SCRAPES: usize = 32;
const SCRAPE_PATIENCE: Duration = Duration::from_secs(15);
const MAX_REQUEST_BYTES: usize = 16 << 10;

/// A name that ends in `_total` is a counter's, which starts over with the node.
type NodeMetric = (&'static str, &'static str, fn(&NodeReport) -> f64);

const NODE_METRICS: [NodeMetric; 16] = [
    ("used_bytes", "Space that its blocks take.", |node| node.status.used_bytes as f64),
    ("capacity_bytes", "The most that it can store.", |node| node.status.capacity_bytes as f64),
    ("missing_bytes", "What it has yet to copy from the others.", |node| node.missing_bytes as f64),
    ("perceived_bandwidth_bytes_per_second", "Bytes served over the time that they took.", |node| {
        node.status.perceived_bandwidth as f64
    }),
    ("queued_bytes", "Requests at the node.", |node| node.status.queued_bytes as f64),
    ("cache_local_bytes", "Its own blocks in its cache.", |node| node.status.cache.local_bytes as f64),
    ("cache_global_bytes", "Its peers' blocks in its cache.", |node| node.status.cache.global_bytes as f64),
    ("cache_local_hits_total", "Reads answered from its cache.", |node| node.status.cache.local_hits as f64),
    ("cache_global_hits_total", "Reads answered for its peers.", |node| node.status.cache.global_hits as f64),
    ("stand_in_bytes", "Blocks that are kept for a slow node.", |node| node.status.stand_in_bytes as f64),
    ("logged_bytes", "Small writes that are not yet folded into parity.", |node| {
        node.status.logged_bytes as f64
    }),
    ("cache_misses_total", "Reads that went to its disk.", |node| node.status.cache.misses as f64),
    ("requests_total", "Requests that moved blocks.", |node| node.status.served.requests as f64),
    ("served_bytes_total", "The bytes of those requests.", |node| node.status.served.bytes as f64),
    ("request_seconds_total", "The time that those requests took.", |node| {
        node.status.served.micros as f64 / 1e6
    }),
    ("repaired_blocks_total", "Damaged blocks that were rewritten.", |node| {
        node.status.repaired_blocks as f64
    }),
];

/// Labels hold only numbers and our own words, so nothing needs escaping.
fn family(name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let samples: String =
        samples.into_iter().map(|(labels, value)| format!("stripefs_{name}{labels} {value}\n")).collect();
    format!("# HELP stripefs_{name} {help}\n# TYPE stripefs_{name} {kind}\n{samples}")
}

fn render(report: &Report) -> String {
    let (flag, members) = (
        |is_set: bool| f64::from(u8::from(is_set)),
        || report.nodes.iter().filter(|node| !node.is_retired()),
    );
    let healths = ["ok", "degraded", "failed"]
        .map(|health| (format!("{{health=\"{health}\"}}"), flag(report.health == health)));
    let states = members().flat_map(|node| {
        ["up", "slow", "down", "rebuilding"]
            .map(|state| (format!("{{node=\"{}\",state=\"{state}\"}}", node.id), flag(node.state == state)))
    });
    let problems =
        [("critical", Severity::Critical), ("warning", Severity::Warning)].map(|(name, severity)| {
            let count = report.problems.iter().filter(|problem| problem.severity == severity).count();
            (format!("{{severity=\"{name}\"}}"), count as f64)
        });
    let Margin { nodes, hosts, racks } = report.can_lose;
    let can_lose = [("nodes", nodes), ("hosts", hosts), ("racks", racks)]
        .map(|(unit, count)| (format!("{{unit=\"{unit}\"}}"), count as f64));
    let plain = |value: Option<f64>| value.map(|value| (String::new(), value));
    let mut text = [
        family("health", "1 for the cluster's health.", healths),
        family("meta_up", "Whether the metadata service answers.", plain(Some(flag(report.epoch.is_some())))),
        family("map_epoch", "The version of the cluster map.", plain(report.epoch.map(|epoch| epoch as f64))),
        family(
            "inodes",
            "Files, directories and the like.",
            plain(report.inodes.map(|inodes| inodes as f64)),
        ),
        family("rebalancing", "Whether data is moving between nodes.", plain(Some(flag(report.rebalancing)))),
        family("problems", "What `stripefs status` lists.", problems),
        family("can_lose", "How many more of these the weakest file can lose.", can_lose),
        family(
            "damaged_files",
            "Files with known damage, up to 1024.",
            plain(report.damaged_files.map(|files| files as f64)),
        ),
        family(
            "scrub_age_seconds",
            "Since every block was last checked.",
            plain(report.scrub.as_ref().and_then(|scrub| Some(scrub.age_seconds? as f64))),
        ),
        family(
            "backup_age_seconds",
            "Since a node last had all of the metadata.",
            plain(report.backup.as_ref().and_then(|backup| Some(backup.age_seconds? as f64))),
        ),
        family("node_state", "1 for the node's state.", states),
    ]
    .concat();
    for (name, help, value) in NODE_METRICS {
        let samples = members()
            .filter(|node| node.state != "down")
            .map(|node| (format!("{{node=\"{}\"}}", node.id), value(node)));
        text += &family(&format!("node_{name}"), help, samples);
    }
    text
}

async fn respond<Body>(remote: &Remote<'_>, request: Request<Body>) -> Result<Response<String>, Infallible> {
    let (status, text) = match request.uri().path() {
        "/metrics" => match health::examine(remote).await {
            Ok(report) => (StatusCode::OK, render(&report)),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n")),
        },
        _ => (StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".into()),
    };
    let mut response = Response::new(text);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    Ok(response)
}

async fn serve_scrape(remote: &Remote<'_>, stream: TcpStream) {
    let mut builder = hyper::server::conn::http1::Builder::new();
    let service = hyper::service::service_fn(|request| respond(remote, request));
    let serving = builder
        .keep_alive(false)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    if let Ok(Err(error)) = tokio::time::timeout(SCRAPE_PATIENCE, serving).await {
        tracing::debug!("A scrape failed: {error}.");
    }
}

pub async fn run(cluster: &Cluster, listen: Option<SocketAddr>) -> Result<()> {
    let remote = Remote::observer(cluster)?;
    let Some(address) = listen else {
        print!("{}", render(&health::examine(&remote).await?));
        return Ok(());
    };
    serve::start_logging();
    let (mut stop, mut scrapes) = (StopSignals::catch()?, FuturesUnordered::new());
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    tracing::info!("Serving metrics at {}.", listener.local_addr()?);
    loop {
        tokio::select! {
            accepted = listener.accept(), if scrapes.len() < MAX_SCRAPES => match accepted {
                Ok((stream, _)) => scrapes.push(serve_scrape(&remote, stream)),
                Err(error) => tracing::warn!("Cannot accept a connection: {error}."),
            },
            Some(()) = scrapes.next() => {}
            () = stop.received() => return Ok(()),
        }
    }
}
