//! Settling the files that a dismissed site was writing. The member with the most of each declares its
//! copy right. Whatever a majority had is then kept, since the members are a majority too.

use std::cmp::Reverse;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use stripefs_wire::{ObjectId, site_calls};

use tokio::time::sleep;

use crate::fill::writable;
use crate::{Agent, CALL_PATIENCE, FILES_PER_TURN, Result, unless_fatal};

const POLL: Duration = Duration::from_millis(300);

impl Agent {
    pub(crate) async fn keep_resolving_doubts(&self) -> Result<Infallible> {
        loop {
            sleep(POLL).await;
            let files = self.replica.doubted(FILES_PER_TURN)?;
            if !files.is_empty()
                && let Some(own) = unless_fatal(self.best_here(files).await)?
            {
                let own = Vec::from_iter(own.into_iter().filter(|file| self.fills.take(*file)));
                let outcomes = join_all(own.iter().map(|file| self.resolve(*file))).await;
                own.into_iter().for_each(|file| self.fills.give_back(file, false));
                outcomes.into_iter().try_for_each(|outcome| unless_fatal(outcome).map(drop))?;
            }
        }
    }

    async fn best_here(&self, files: Vec<ObjectId>) -> Result<Vec<ObjectId>> {
        let outlook = self.replica.outlook()?;
        if !outlook.own.is_active {
            return Ok(Vec::new());
        }
        let ask = |site, files| async move {
            let editions = self.replica.ask(site, site_calls::holdings(files), CALL_PATIENCE).await;
            editions.map(|editions| (site, editions))
        };
        let members = Vec::from_iter(outlook.own.view.members.iter().filter(|site| *site != outlook.me));
        let theirs = try_join_all(members.into_iter().map(|site| ask(site, files.clone()))).await?;
        let own = self.replica.holdings(&files)?;
        // A member that has no doubt about a file has yet to hear of the dismissal, or has seen it settled.
        let is_best = |index: usize| {
            theirs.iter().all(|(site, editions)| {
                let rival = editions.get(index).copied().flatten();
                rival.is_some() && (own[index], Reverse(outlook.me)) > (rival, Reverse(*site))
            })
        };
        Ok(files.iter().enumerate().filter(|(index, _)| is_best(*index)).map(|(_, file)| *file).collect())
    }

    async fn resolve(&self, file: ObjectId) -> Result<()> {
        let Some(fill) = self.replica.begin_resolving(file)? else { return Ok(()) };
        // No write of an earlier fill may land once the copy has been declared right.
        match async { self.driver.fence(&writable(&fill)?).await }.await {
            Ok(()) => self.replica.resolve_doubt(&fill).await,
            Err(error) => Err(crate::source::refusal(error)),
        }
    }
}
