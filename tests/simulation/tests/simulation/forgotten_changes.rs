//! A power loss at the metadata service undoes a change that it has acknowledged.

use std::sync::Arc;

use stripefs_files::{Filesystem, Tasks};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::Policy;
use stripefs_wire::meta::{Kind, MetaError, MetaOperation, Name, NewInode, ROOT};
use stripefs_wire::{ObjectId, meta_calls};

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
    let found = world.client(Host::Client(2)).await.session.call(lookup).await;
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
