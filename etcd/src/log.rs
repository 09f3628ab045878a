//! The log in etcd. Each record is cut into parts that fit etcd's requests.

use bytes::Bytes;
use stripefs_kv::StorageError;

use crate::api::{KeyValue, Operation, RangeRequest};
use crate::record::Record;
use crate::{Client, Result};

/// Well under etcd's 1.5 MiB for a request, so that a lease's renewal never waits long behind one.
pub const PART_BYTES: usize = 128 << 10;
const PARTS_PER_PAGE: i64 = 256;

/// Comes before the parts of each record that ends at `sequence` or later.
pub fn start_key(client: &Client, sequence: u64) -> String {
    client.key(format_args!("log/{sequence:020}"))
}

impl Record {
    /// The term is in the keys, so what a deposed leader left unfinished is in nobody's way.
    pub fn parts(&self, client: &Client) -> Vec<Operation> {
        let whole = Bytes::from(self.sealed());
        let (stem, count) = (start_key(client, self.last.sequence), whole.len().div_ceil(PART_BYTES));
        let part = |index: usize| {
            let bytes = whole.slice(index * PART_BYTES..whole.len().min((index + 1) * PART_BYTES));
            Operation::put(format!("{stem}-{:016x}/{index:06}/{count:06}", self.last.term), bytes, 0)
        };
        (0..count).map(part).collect()
    }
}

/// Reads the whole records from some commit on, as they were at one revision.
pub struct Reader<'a> {
    client: &'a Client,
    unread: RangeRequest,
    page: std::vec::IntoIter<KeyValue>,
}

impl<'a> Reader<'a> {
    pub fn new(client: &'a Client, sequence: u64, revision: i64) -> Self {
        let unread = RangeRequest {
            key: start_key(client, sequence),
            range_end: client.key("log0"),
            limit: PARTS_PER_PAGE,
            revision,
        };
        Self { client, unread, page: Vec::new().into_iter() }
    }

    pub async fn next(&mut self) -> Result<Option<Record>> {
        let (damaged, mut whole) =
            (|| StorageError::Damaged("a key of the log in etcd is malformed".into()), Vec::new());
        loop {
            if self.page.len() == 0 {
                self.page = self.client.next_page(&mut self.unread).await?.into_iter();
            }
            let Some(KeyValue { key, value, .. }) = self.page.next() else { return Ok(None) };
            let mut numbers = key.rsplit('/').map(|number| number.parse::<u32>().ok());
            let (count, index) =
                numbers.next().flatten().zip(numbers.next().flatten()).ok_or_else(damaged)?;
            if index == 0 {
                whole.clear();
            }
            whole.extend(value);
            if count.checked_sub(1) == Some(index) {
                return Ok(Some(Record::unseal(&whole)?));
            }
        }
    }
}
