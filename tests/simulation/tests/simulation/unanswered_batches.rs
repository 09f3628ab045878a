//! A session ends before its mount hears whether the service has made its deferred changes.

use std::collections::BTreeMap;
use std::time::Duration;

use stripefs_files::{Filesystem, Handle, Place, Write};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::Policy;
use stripefs_wire::meta::{AttributeChanges, Kind, Name, NewInode, ROOT, RenameMode};
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};
use tokio::time::sleep;

use crate::mount;

const CUT_OFF: Host = Host::Client(1);
const FILES: [&str; 3] = ["removed", "renamed", "protected"];

fn at(name: &str) -> Name {
    Name { directory: ROOT, name: name.into() }
}

async fn create(files: &Filesystem, name: &str) -> Handle {
    let new = NewInode::plain(Kind::File, 0o644, (0, 0));
    files.openings.create(ROOT, Some(name.into()), new, true).await.unwrap()
}

async fn write(files: &Filesystem, handle: &Handle, bytes: &[u8]) {
    files.writes.write(handle, Write { place: Place::At(0), bytes, is_direct: false }).await.unwrap();
}

/// Every kind of change that can be deferred.
async fn defer_changes(files: &Filesystem) -> Handle {
    drop(create(files, "closed").await);
    let open = create(files, "open").await;
    write(files, &open, b"lost").await;
    files.names.make(at("new folder"), NewInode::plain(Kind::Directory, 0o755, (0, 0))).await.unwrap();
    files.names.remove(at("old folder"), true).await.unwrap();
    files.names.remove(at("removed"), false).await.unwrap();
    files.names.rename(at("renamed"), at("moved"), RenameMode::NoReplace).await.unwrap();
    let protected = files.names.lookup(at("protected")).await.unwrap();
    let changes = AttributeChanges { uid: Some(7), ..Default::default() };
    files.names.set_attributes(&protected, changes).await.unwrap();
    open
}

/// Has `writer` write each file, and `reader` read it. Returns each name's owner and links, as `reader` has them.
async fn use_everything(writer: &Filesystem, reader: &Filesystem) -> BTreeMap<String, (u32, u32)> {
    let (mut found, bytes) = (BTreeMap::new(), writer.driver.session.id().0.to_le_bytes());
    for (_, name, inode) in reader.names.list(ROOT, 0, 100).await.unwrap() {
        let (name, attributes) =
            (String::from_utf8(name).unwrap(), reader.stats.attributes(inode.id).await.unwrap());
        if attributes.kind == Kind::File {
            let written = writer.openings.open(inode.id, true).await.unwrap();
            write(writer, &written, &bytes).await;
            // The first may report what was lost with the session.
            let _reported_or_not = writer.syncs.fsync(&written, false).await;
            assert_eq!(writer.syncs.fsync(&written, false).await, Ok(()), "{name}");
            let opened = reader.openings.open(inode.id, false).await.unwrap();
            let read = reader.reads.read(&opened, 0, 100, false).await;
            assert_eq!(read.map(|pieces| pieces.concat()), Ok(bytes.into()), "{name}");
        }
        found.insert(name, (attributes.uid, attributes.links));
    }
    found
}

async fn names_after_the_session_s_end(is_made: bool) -> Vec<String> {
    let world = World::new(1, Layout::parse("raid1", 2, 8192).unwrap(), 2, Policy::default()).await;
    let files = mount(&world, CUT_OFF).await;
    files.stats.inode(ROOT).await.unwrap();
    for name in FILES {
        drop(create(&files, name).await);
    }
    files.names.make(at("old folder"), NewInode::plain(Kind::Directory, 0o755, (0, 0))).await.unwrap();
    files.syncs.sync_directory(ROOT).await.unwrap();

    let (requests, answers) = ((CUT_OFF, Host::Meta), (Host::Meta, CUT_OFF));
    world.network.0.lock().cuts.insert(if is_made { answers } else { requests });
    let open = defer_changes(&files).await;
    sleep(Duration::from_secs(1)).await;
    world.network.0.lock().cuts.extend([requests, answers]);
    sleep(Duration::from_secs(20)).await;
    world.heal().await.unwrap();
    sleep(Duration::from_secs(10)).await;
    files.syncs.fsync(&open, false).await.unwrap_err();
    drop(open);

    let other = mount(&world, Host::Client(2)).await;
    let seen = use_everything(&other, &files).await;
    assert_eq!(use_everything(&files, &other).await, seen);
    assert_eq!(seen["protected"].0, if is_made { 7 } else { 0 });
    seen.into_keys().collect()
}

#[test]
fn what_the_service_made_unheard_can_be_used_by_the_mount_that_asked() {
    let names = simulate(names_after_the_session_s_end(true));
    assert_eq!(names, ["closed", "moved", "new folder", "open", "protected"]);
}

/// Random faults seldom meet this case.
#[test]
fn the_checks_notice_a_file_that_was_made_unheard() {
    SWITCHED_OFF.set(Some(Safeguard::LatePlacement));
    let outcome = std::panic::catch_unwind(|| simulate(names_after_the_session_s_end(true)));
    SWITCHED_OFF.set(None);
    assert!(outcome.is_err());
}

#[test]
fn what_the_service_never_heard_of_leaves_no_trace() {
    let names = simulate(names_after_the_session_s_end(false));
    assert_eq!(names, ["old folder", "protected", "removed", "renamed"]);
}
