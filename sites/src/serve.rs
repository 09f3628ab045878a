//! Answering the other sites.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use stripefs_meta::Snapshot;
use stripefs_wire::meta::MetaError;
use stripefs_wire::sites::{
    Page, PageRequest, ReportSerial, SiteAnswer, SiteOperation, SiteReply, SiteRequest,
};
use stripefs_wire::{Caller, Frame, FrameError, Identity, Message, Serial, Service, SiteId};
use tokio::time::Instant;

use crate::{Agent, FILES_PER_TURN, Result};

/// A snapshot keeps the store from reusing its pages, so one that is not being read is dropped.
const LOAN_LIFE: Duration = Duration::from_secs(60);

/// A snapshot that another site is comparing its tree with.
pub struct Loan {
    serial: ReportSerial,
    snapshot: Arc<Snapshot>,
    last_use: Instant,
}

impl Agent {
    pub(crate) async fn answer(&self, site: SiteId, operation: SiteOperation) -> SiteReply {
        Ok(match operation {
            SiteOperation::Tell(tell) => self.listen(site, *tell).await?,
            _ if !self.replica.may_answer(site)? => return Err(MetaError::SiteBehind),
            SiteOperation::Prepare(ballot) => {
                SiteAnswer::Promise(Box::new(self.replica.promise(ballot).await?))
            }
            SiteOperation::Accept(view) => self.replica.accept(*view).await.map(|()| SiteAnswer::Done)?,
            SiteOperation::Consult(query) => {
                SiteAnswer::Applied(self.replica.answer_consultation(query).await?)
            }
            SiteOperation::Fetch(fetch) => SiteAnswer::Data(self.read_for(fetch).await?),
            SiteOperation::Write(write) => {
                self.write_for(write).await?;
                SiteAnswer::Applied(self.replica.outlook()?.own.applied)
            }
            SiteOperation::Holdings(files) => {
                SiteAnswer::Holdings(self.replica.holdings(&files[..files.len().min(FILES_PER_TURN)])?)
            }
            SiteOperation::Inquire(files, theirs) => SiteAnswer::Holdings(
                self.replica.answer_inquiries(&files[..files.len().min(FILES_PER_TURN)], &theirs).await?,
            ),
            SiteOperation::Page(request) => SiteAnswer::Page(self.page(site, request).await?),
        })
    }

    async fn page(&self, site: SiteId, PageRequest { serial, is_first, from }: PageRequest) -> Result<Page> {
        if is_first {
            let snapshot = Arc::new(self.replica.snapshot().await?);
            self.loans.lock().insert(site, Loan { serial, snapshot, last_use: Instant::now() });
        }
        let snapshot = self.loans.lock().get_mut(&site).filter(|loan| loan.serial == serial).map(|loan| {
            loan.last_use = Instant::now();
            loan.snapshot.clone()
        });
        snapshot.ok_or(MetaError::Expired)?.page(&from)
    }

    pub(crate) fn end_idle_loans(&self) {
        self.loans.lock().retain(|_, loan| loan.last_use.elapsed() < LOAN_LIFE);
    }

    async fn admit(&self, caller: Identity, SiteRequest { charter, operation }: SiteRequest) -> SiteReply {
        let outlook = self.replica.outlook()?;
        match caller {
            Identity::Site(site) if site == outlook.me || site.0 >= outlook.charter.count => {
                Err(MetaError::Forbidden)
            }
            Identity::Site(site) if charter == outlook.charter => self.answer(site, operation).await,
            Identity::Site(_) => Err(MetaError::Invalid(
                "the sites differ in their id, their number or their durability; make each site.toml agree"
                    .into(),
            )),
            _ => Err(MetaError::Forbidden),
        }
    }
}

impl Service for Agent {
    fn handle(
        self: Arc<Self>,
        caller: Caller,
        request: Frame,
    ) -> BoxFuture<'static, std::result::Result<Frame, FrameError>> {
        Box::pin(
            async move { self.admit(caller.identity, SiteRequest::from_frame(request)?).await.to_frame() },
        )
    }

    /// The sites' certificates are replaced all at once, by a new authority.
    fn is_revoked(&self, _: Serial) -> bool {
        false
    }
}
