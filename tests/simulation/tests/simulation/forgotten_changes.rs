//! A power loss at the metadata service undoes a change that it has acknowledged.

use std::sync::Arc;

use stripefs_driver::Error;
use stripefs_files::{Filesystem, Tasks};
use stripefs_layout::Layout;
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::ObjectId;
use stripefs_wire::map::Policy;
use stripefs_wire::meta::{Kind, MetaOperation, Name, NewInode, ROOT};

async fn make_folder(files: &Filesystem, directory: ObjectId, name: &str) -> ObjectId {
    let new = NewInode::plain(Kind::Directory, 0o755, (0, 0));
    files.names.make(Name { directory, name: name.into() }, new).await.unwrap().id
}

/// Returns a folder whose new entry the service will not have when it starts, and one that is whole.
async fn forget_a_change() -> (Arc<World>, Arc<Filesystem>, [ObjectId; 2]) {
    let world = World::new(1, Layout::parse("raid1", 2, 8192).unwrap(), 2, Policy::default()).await;
    let files = Filesystem::new(world.client(Host::Client(1)).await, Tasks::default());
    files.control.switch_off();
    let folders = [make_folder(&files, ROOT, "changed").await, make_folder(&files, ROOT, "whole").await];
    files.syncs.sync_directory(ROOT).await.unwrap();
    make_folder(&files, folders[0], "lost").await;
    world.crash(Host::Meta);
    world.lose_power(Host::Meta);
    (world, files, folders)
}

#[test]
fn no_sync_succeeds_in_the_session_whose_change_was_forgotten() {
    simulate(async {
        let (world, files, _) = forget_a_change().await;
        let session = &files.driver.session;
        let sync = || session.call_within(Some(session.id()), MetaOperation::Sync);
        let (first, second, third, healed) = tokio::join!(sync(), sync(), sync(), world.heal());
        healed.unwrap();
        assert_eq!([first, second, third], [const { Err(Error::Fenced) }; 3]);
    });
}

#[test]
fn a_sync_of_another_folder_does_not_use_up_the_report() {
    simulate(async {
        let (world, files, [changed, whole]) = forget_a_change().await;
        world.heal().await.unwrap();
        for folder in [whole, changed] {
            files.syncs.sync_directory(folder).await.unwrap_err();
            files.syncs.sync_directory(folder).await.unwrap();
        }
    });
}
