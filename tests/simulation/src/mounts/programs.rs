//! Small programs that several stories use.

use std::collections::BTreeMap;

use stripefs_mountd::requests::OpenMode;

use super::kernel::{Paths, SysResult};
use super::machines::Mount;
use crate::Verdict;

pub const READING: OpenMode = OpenMode { writes: false, appends: false, is_direct: false };
pub const WRITING: OpenMode = OpenMode { writes: true, ..READING };
/// No file here is longer.
const MAX_BYTES: u64 = 1 << 20;

/// Each path below the top, and whether it is a directory's.
pub type Entries = BTreeMap<String, bool>;

pub async fn walk(paths: Paths, top: String) -> SysResult<Entries> {
    let (mut entries, mut unread) = (Entries::new(), vec![top]);
    while let Some(directory) = unread.pop() {
        for (name, is_directory) in paths.list(&directory).await? {
            let path = format!("{directory}/{name}");
            unread.extend(is_directory.then(|| path.clone()));
            entries.insert(path, is_directory);
        }
    }
    Ok(entries)
}

pub async fn cat(paths: Paths, path: String) -> SysResult<Vec<u8>> {
    let file = paths.open(&path, READING, false).await?;
    let read = file.read(0, MAX_BYTES).await;
    file.close().await.and(read)
}

/// When all is over, nothing excuses an error.
pub async fn read_in_the_end(mount: &Mount, path: &str) -> Verdict<Vec<u8>> {
    mount.run(|paths| cat(paths, path.into())).await.map_err(|error| format!("cannot read {path}: {error:?}"))
}

/// Makes a file, and syncs it with its name.
pub async fn put(paths: Paths, path: String, bytes: Vec<u8>) -> SysResult {
    let file = paths.open(&path, WRITING, true).await?;
    let written = async { file.write(0, &bytes, false).await.and(file.sync(false).await) }.await;
    written.and(file.close().await)
}
