//! When all is over, a mount that went through the faults shows what a new one shows.

use std::collections::BTreeMap;

use stripefs_mountd::requests::OpenMode;

use super::kernel::{Paths, SysResult};
use super::machines::Mount;
use super::model::sketch;
use super::programs::{READING, cat, walk};
use crate::Verdict;

/// Each path, with a file's bytes or the error that reading it gave.
type Contents = BTreeMap<String, Option<SysResult<Vec<u8>>>>;

async fn read(paths: &Paths, path: &str) -> SysResult<Vec<u8>> {
    let bytes = cat(paths.clone(), path.into()).await?;
    if !bytes.is_empty() {
        return Ok(bytes);
    }
    // Only a direct read of an empty file reaches the mount.
    let file = paths.open(path, OpenMode { is_direct: true, ..READING }, false).await?;
    let read = file.read(0, 1).await;
    file.close().await.and(read)
}

async fn read_everything(paths: Paths) -> SysResult<Contents> {
    let mut contents = Contents::new();
    for (path, is_directory) in walk(paths.clone(), String::new()).await? {
        let bytes = if is_directory { None } else { Some(read(&paths, &path).await) };
        contents.insert(path, bytes);
    }
    Ok(contents)
}

fn describe(entry: Option<&Option<SysResult<Vec<u8>>>>) -> String {
    match entry {
        None => "nothing".into(),
        Some(None) => "a folder".into(),
        Some(Some(Ok(bytes))) => sketch(bytes),
        Some(Some(Err(error))) => format!("{error:?}"),
    }
}

pub async fn judge(new: &Mount, old: impl Iterator<Item = &Mount>) -> Verdict {
    let look = async |mount: &Mount| {
        mount.run(read_everything).await.map_err(|error| format!("cannot walk the tree: {error:?}"))
    };
    let expected = look(new).await?;
    for mount in old {
        let found = look(mount).await?;
        if let Some(path) = found.keys().chain(expected.keys()).find(|at| found.get(*at) != expected.get(*at))
        {
            let [found, expected] = [&found, &expected].map(|contents| describe(contents.get(path)));
            return Err(format!(
                "in the end, {:?} has {found} at {path}, and a new mount {expected}",
                mount.host
            ));
        }
    }
    Ok(())
}
