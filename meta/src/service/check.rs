//! Checking and repairing the namespace while it is in use.

use super::store::Store;
use crate::namespace::{Namespace, find_problems, repair_problem};
use crate::{Result, invalid};

/// More than this are repaired but not listed.
const MAX_LISTED_PROBLEMS: usize = 1000;

pub async fn check(store: &Store, repair: bool) -> Result<Vec<String>> {
    // Half of one tree and half of another would look damaged, and be made so by a repair.
    let comparisons = |namespace: &mut Namespace| match namespace.sites().ok().map(|sites| &sites.standing) {
        Some(standing) if !standing.record.is_whole => {
            Err(invalid("this site has yet to finish comparing its tree with another's; try again later"))
        }
        standing => Ok(standing.map(|standing| standing.comparisons)),
    };
    let (before, (reader, _)) = (store.transact(comparisons)?, store.engine.freeze()?);
    let problems = tokio::task::spawn_blocking(move || find_problems(&*reader)).await.map_err(invalid)??;
    for problem in problems.iter().filter(|_| repair) {
        store.transact(|namespace| match comparisons(namespace)? == before {
            true => repair_problem(&mut namespace.names(), problem),
            false => Err(invalid("this site took on another's tree during the check; try again")),
        })?;
    }
    store.sync().await?;
    Ok(problems.iter().take(MAX_LISTED_PROBLEMS).map(ToString::to_string).collect())
}
