//! A power loss at the metadata service undoes a change that it has acknowledged.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::DEFAULT_PATIENCE;
use stripefs_files::{Filesystem, Tasks};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::Policy;
use stripefs_wire::meta::{
    AttributeChanges, Change, Kind, MetaError, MetaOperation, Name, NewInode, ROOT, SessionKind,
};
use stripefs_wire::safeguard::{SWITCHED_OFF, Safeguard};
use stripefs_wire::{ObjectId, meta_calls};
use tokio::time::{Instant, sleep};

async fn make_folder(files: &Filesystem, directory: ObjectId, name: &str) -> ObjectId {
    let new = NewInode::plain(Kind::Directory, 0o755, (0, 0));
    files.names.make(Name { directory, name: name.into() }, new).await.unwrap().id
}

/// Returns a folder with a new entry that the service may not have when it starts, and one that is whole.
async fn cut_the_power(seed: u64) -> (Arc<World>, Arc<Filesystem>, [ObjectId; 2]) {
    let world = World::new(seed, Layout::parse("raid1", 2, 8192).unwrap(), 2, Policy::default()).await;
    let files = Filesystem::new(world.client(Host::Client(1)).await, Tasks::default());
    files.control.switch_off();
    let folders = [make_folder(&files, ROOT, "changed").await, make_folder(&files, ROOT, "whole").await];
    files.syncs.sync_directory(ROOT).await.unwrap();
    make_folder(&files, folders[0], "new").await;
    world.crash(Host::Meta);
    world.lose_power(Host::Meta);
    (world, files, folders)
}

async fn is_forgotten(world: &World, directory: ObjectId) -> bool {
    let lookup = meta_calls::lookup(Name { directory, name: "new".into() });
    // A tool waits for no mount.
    let tool = world.connect(Host::Client(2), SessionKind::Tool, DEFAULT_PATIENCE).await;
    let found = tool.session.call(lookup).await;
    tool.session.end().await.unwrap();
    found.inspect_err(|error| assert_eq!(*error, MetaError::NotFound.into())).is_err()
}

#[test]
fn no_sync_succeeds_in_the_session_whose_change_was_forgotten() {
    let forgets = |seed| async move {
        let (world, files, [changed, _]) = cut_the_power(seed).await;
        let session = &files.driver.session;
        let sync = || session.call_within(Some(session.id()), MetaOperation::Sync);
        let (first, second, third, healed) = tokio::join!(sync(), sync(), sync(), world.heal());
        healed.unwrap();
        let is_forgotten = is_forgotten(&world, changed).await;
        assert_eq!([first, second, third].map(|synced| synced.is_err()), [is_forgotten; 3], "seed {seed}");
        is_forgotten
    };
    assert!((0..20).filter(|seed| simulate(forgets(*seed))).count() > 0);
}

#[test]
fn a_sync_of_another_folder_does_not_use_up_the_report() {
    let forgets = |seed| async move {
        let (world, files, [changed, whole]) = cut_the_power(seed).await;
        world.heal().await.unwrap();
        let is_forgotten = is_forgotten(&world, changed).await;
        for folder in [whole, changed] {
            assert_eq!(files.syncs.sync_directory(folder).await.is_err(), is_forgotten, "seed {seed}");
            files.syncs.sync_directory(folder).await.unwrap();
        }
        is_forgotten
    };
    assert!((0..20).filter(|seed| simulate(forgets(*seed))).count() > 0);
}

/// Has another client change a cached file's owner after the service has ended the mount's session.
/// Returns how long that took, and the owner that the mount shows at once and much later.
async fn change_behind_a_mount(seed: u64, is_deaf: bool) -> Option<(Duration, [Option<u32>; 2])> {
    let world = World::new(seed, Layout::parse("raid1", 2, 8192).unwrap(), 2, Policy::default()).await;
    let files = Filesystem::new(world.client(Host::Client(1)).await, Tasks::default());
    let (running, file) = (files.clone(), world.create_file(&files.driver, "file").await.object);
    tokio::spawn(async move { running.run().await });
    files.control.switch_off();
    files.syncs.sync_directory(ROOT).await.unwrap();
    let _open = files.openings.open(file, false).await.unwrap();
    make_folder(&files, ROOT, "new").await;
    world.crash(Host::Meta);
    world.lose_power(Host::Meta);
    world.network.0.lock().cuts.extend(is_deaf.then_some((Host::Meta, Host::Client(1))));
    world.start(Host::Meta).await.unwrap();
    let started = Instant::now();
    if !is_forgotten(&world, ROOT).await {
        return None;
    }
    let change = Change::SetAttributes(file, AttributeChanges { uid: Some(7), ..Default::default() });
    world.client(Host::Client(3)).await.session.change(change).await.unwrap();
    let owner = async || files.stats.attributes(file).await.ok().map(|attributes| attributes.uid);
    let (taken, at_once) = (started.elapsed(), owner().await);
    sleep(Duration::from_secs(20)).await;
    Some((taken, [at_once, owner().await]))
}

#[test]
fn a_mount_that_has_not_heard_of_its_session_s_end_shows_nothing_stale() {
    let outcomes = |is_deaf| {
        let outcomes =
            Vec::from_iter((0..12).filter_map(|seed| simulate(change_behind_a_mount(seed, is_deaf))));
        assert!(!outcomes.is_empty());
        outcomes
    };
    for (taken, owners) in outcomes(false) {
        assert!(taken < Duration::from_secs(8) && owners == [Some(7); 2], "{owners:?} after {taken:?}");
    }
    outcomes(true).into_iter().for_each(|(_, owners)| assert_eq!(owners, [None; 2]));
    SWITCHED_OFF.set(Some(Safeguard::UnawareClients));
    assert!(outcomes(true).iter().any(|(_, owners)| *owners == [Some(0); 2]));
}
