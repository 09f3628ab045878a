//! Starts a request on the thread that read it, and wakes no other until there is more to do.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use parking_lot::Mutex;
use tokio::runtime::Handle;

type Request = Pin<Box<dyn Future<Output = ()> + Send>>;

enum Stage {
    Starting,
    Waiting(Request),
    Woken,
}

struct Starter {
    runtime: Handle,
    stage: Mutex<Stage>,
}

/// Runs `request` until it must wait. It becomes a task when what it waits for has come.
pub(super) fn start(runtime: &Handle, mut request: Request) {
    let _context = runtime.enter();
    let starter = Arc::new(Starter { runtime: runtime.clone(), stage: Mutex::new(Stage::Starting) });
    if request.as_mut().poll(&mut Context::from_waker(&Waker::from(starter.clone()))).is_pending() {
        let earlier = std::mem::replace(&mut *starter.stage.lock(), Stage::Waiting(request));
        if matches!(earlier, Stage::Woken) {
            starter.wake();
        }
    }
}

impl Wake for Starter {
    fn wake(self: Arc<Self>) {
        let earlier = std::mem::replace(&mut *self.stage.lock(), Stage::Woken);
        if let Stage::Waiting(request) = earlier {
            // A runtime that is stopping drops the task at once, perhaps under a lock that the request needs.
            let request = ManuallyDrop::new(request);
            self.runtime.spawn(async move { ManuallyDrop::into_inner(request).await });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_request_ends_whether_it_is_woken_while_it_starts_or_later() {
        for is_woken_early in [true, false] {
            let ((news, awaited), (end, ended)) = (oneshot::channel(), oneshot::channel());
            let mut is_first_poll = is_woken_early;
            let stumble = std::future::poll_fn(move |context| {
                if std::mem::take(&mut is_first_poll) {
                    context.waker().wake_by_ref();
                    return std::task::Poll::Pending;
                }
                std::task::Poll::Ready(())
            });
            let request = async move {
                stumble.await;
                end.send(awaited.await).unwrap();
            };
            start(&Handle::current(), Box::pin(request));
            news.send(7).unwrap();
            assert_eq!(tokio::time::timeout(Duration::from_secs(60), ended).await.unwrap().unwrap(), Ok(7));
        }
    }
}
