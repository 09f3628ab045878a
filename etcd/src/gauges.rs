//! The figures on a member's page of metrics. Before 3.6, etcd tells its quota nowhere else.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const MAX_PAGE_BYTES: u64 = 4 << 20;

pub struct Gauges(String);

impl Gauges {
    /// From `host:port`, without TLS.
    pub async fn fetch(address: &str) -> io::Result<Self> {
        let (mut stream, mut page) = (TcpStream::connect(address).await?, String::new());
        // In this version of HTTP the page comes in one piece, and ends with the connection.
        stream.write_all(format!("GET /metrics HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).await?;
        stream.take(MAX_PAGE_BYTES).read_to_string(&mut page).await.map(|_| Self(page))
    }

    fn bytes(&self, name: &str) -> Option<u64> {
        let value = self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))?;
        value.trim().parse::<f64>().ok().filter(|bytes| *bytes > 0.0).map(|bytes| bytes as u64)
    }

    pub fn database_bytes(&self) -> Option<u64> {
        self.bytes("etcd_mvcc_db_total_size_in_bytes")
    }

    pub fn quota_bytes(&self) -> Option<u64> {
        self.bytes("etcd_server_quota_backend_bytes")
    }
}
