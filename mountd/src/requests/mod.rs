//! The kernel's requests, by subject. Those that need no knowledge of the kernel go straight to `files`.

mod attributes;
mod contents;
mod locks;
mod names;
mod privileges;

use std::sync::{Arc, OnceLock, Weak};

use stripefs_files::{Filesystem, NEWCOMER_WAIT, OuterCache};
use stripefs_wire::meta::ROOT;

pub use self::attributes::{AttributeRequests, Truncation};
pub use self::contents::{ContentRequests, OpenMode, Opened, WriteRequest};
pub use self::locks::LockRequests;
pub use self::names::{KernelName, Listed, NameRequests};
pub use self::privileges::Privileges;
use crate::caches::following::Following;
use crate::caches::known::KnownInodes;
use crate::caches::open::OpenFiles;
use crate::caches::pages::Pages;
use crate::error::Result;
use crate::kernel::Kernel;

pub struct Requests {
    pub files: Arc<Filesystem>,
    pub names: NameRequests,
    pub attributes: AttributeRequests,
    pub contents: ContentRequests,
    pub locks: LockRequests,
    pub privileges: Privileges,
    pages: Arc<Pages>,
}

impl Requests {
    /// They work while [`Self::run`] and the driver's `run` are polled.
    pub async fn new(files: Arc<Filesystem>) -> Result<Arc<Self>> {
        let (known, open) = (Arc::new(KnownInodes::new(files.clone())), Arc::new(OpenFiles::default()));
        let pages = Arc::new(Pages { files: files.clone(), known, open, kernel: OnceLock::new() });
        files.caches.set_outer(Arc::downgrade(&pages) as Weak<dyn OuterCache>);
        if !files.driver.session.is_only_mount() {
            tokio::time::sleep(NEWCOMER_WAIT).await;
        }
        files.stats.inode(ROOT).await?;
        Ok(Arc::new(Self {
            names: NameRequests::new(&pages),
            attributes: AttributeRequests::new(&pages),
            contents: ContentRequests::new(&pages),
            locks: LockRequests { files: files.clone(), open: pages.open.clone() },
            privileges: Privileges(files.clone()),
            files,
            pages,
        }))
    }

    /// Must come before the first request.
    pub fn set_kernel(&self, kernel: Arc<dyn Kernel>) {
        self.pages.kernel.get_or_init(|| kernel);
    }

    /// The background work, that of `files` included. Never returns.
    pub async fn run(&self) {
        tokio::join!(self.files.run(), Following::run(self.pages.clone()));
    }
}
