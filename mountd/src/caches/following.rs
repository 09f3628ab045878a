//! Following, by the clock, the open files that others are changing. The kernel asks nothing before it uses
//! its size and pages for `sendfile`, a page fault or asynchronous I/O.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use stripefs_wire::safeguard::Safeguard;
use tokio::time::sleep;

use super::open::OpenFile;
use super::pages::{Pages, Sequel};

const INTERVAL: Duration = Duration::from_millis(200);

pub struct Following {
    pages: Arc<Pages>,
}

impl Following {
    /// Never returns.
    pub async fn run(pages: Arc<Pages>) {
        let this = Self { pages };
        // The second waits for the service, and the first must not.
        tokio::join!(this.unmap_strays(), this.follow_sizes());
    }

    async fn await_round(&self) -> Vec<Arc<OpenFile>> {
        self.pages.open.await_any().await;
        sleep(INTERVAL).await;
        self.pages.open.all()
    }

    async fn unmap_strays(&self) {
        loop {
            for file in
                self.await_round().await.into_iter().filter(|file| file.has_stray_pages.swap(false, SeqCst))
            {
                self.pages.files.tasks.spawn(self.pages.clone().unmap(file));
            }
        }
    }

    async fn follow_sizes(&self) {
        let files = &self.pages.files;
        while Safeguard::FollowedSize.is_on() {
            let open = self.await_round().await;
            if let Err(error) =
                files.stats.peek(&Vec::from_iter(open.iter().map(|file| file.inode.clone()))).await
            {
                tracing::debug!("Cannot learn the sizes of open files: {error}.");
            }
            for file in open {
                let (pages, contents) = (self.pages.clone(), file.inode.describe().contents);
                if contents == file.followed.load(SeqCst) || file.is_being_followed.swap(true, SeqCst) {
                    continue;
                }
                // One that is stuck behind a read must not hold up the rest.
                files.tasks.spawn(async move {
                    let raised = pages.follow_growth(&file).await;
                    pages.lower_size(&file, Sequel::Silence).await;
                    match raised {
                        Ok(()) => file.followed.store(contents, SeqCst),
                        Err(error) => {
                            tracing::debug!("The kernel keeps its size of inode {}: {error}.", file.inode.id)
                        }
                    }
                    file.is_being_followed.store(false, SeqCst);
                });
            }
        }
    }
}
