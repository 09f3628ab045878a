//! Work that outlasts a call. The simulation runs it on a host that it can pause or crash.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

#[derive(Clone)]
pub struct Tasks(Arc<dyn Fn(BoxFuture<'static, ()>) + Send + Sync>);

impl Default for Tasks {
    fn default() -> Self {
        Self::new(|task| drop(tokio::spawn(task)))
    }
}

impl Tasks {
    pub fn new(spawn: impl Fn(BoxFuture<'static, ()>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(spawn))
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0(Box::pin(task));
    }

    /// The task goes on if its result is no longer waited for.
    pub fn start<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (sender, result) = oneshot::channel();
        self.spawn(async move { _ = sender.send(task.await) });
        result
    }
}
