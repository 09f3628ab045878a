//! Running the bands of one request side by side.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::Result;

/// How many bands of one request are under way at once.
const PARALLEL_BANDS: usize = 32;

/// Runs `work` on every item, in any order. After a failure it starts no more, but lets those under way finish.
pub async fn for_all<Item, T, F>(items: Vec<Item>, work: impl Fn(Item) -> F) -> Result<Vec<T>>
where
    F: Future<Output = Result<T>>,
{
    let (mut items, mut results, mut failure) = (items.into_iter(), Vec::new(), None);
    let mut running: FuturesUnordered<F> = items.by_ref().take(PARALLEL_BANDS).map(&work).collect();
    while let Some(result) = running.next().await {
        match result {
            Ok(result) => results.push(result),
            Err(error) => failure = failure.or(Some(error)),
        }
        running.extend(items.next().filter(|_| failure.is_none()).map(&work));
    }
    failure.map_or(Ok(results), Err)
}
