//! A real metadata service as site 0 of two, hearing from the other. Each part of the input is a request.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use stripefs_meta::{Replica, SiteLinks, SiteSettings};
use stripefs_wire::block::Rows;
use stripefs_wire::meta::{Attributes, Kind, MetaError, NewInode, ROOT, Time};
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{
    ActiveView, Charter, Claim, Data, Edition, Entry, Fetch, PageRequest, Report, SiteAnswer, SiteOperation,
    SiteReply, SiteRequest, SiteSet, Spans, Tell, Update, Vector,
};
use stripefs_wire::{Ballot, CallError, Frame, Message, ObjectId, Peer, SiteId, Transport};

use crate::services::block_on;
use crate::volumes::NEW_META;
use crate::{input, samples};

const OTHER: SiteId = SiteId(1);
const FILE: ObjectId = ObjectId(1 << 50);

struct Nowhere;

impl Transport for Nowhere {
    fn exchange<'a>(&'a self, _: &'a Peer, _: Frame) -> BoxFuture<'a, Result<Frame, CallError>> {
        Box::pin(async { Err(CallError::Unreachable("there is no network".into())) })
    }
}

fn charter() -> Charter {
    Charter { count: 2, ..Charter::default() }
}

/// What the agent would have the service do.
async fn pass_on(replica: &Replica, operation: SiteOperation) -> Result<(), MetaError> {
    match operation {
        SiteOperation::Tell(tell) => {
            replica.hear(OTHER, tell.serial, tell.report)?;
            replica.apply(&tell.after, tell.entries).await?;
            replica.entries_after(tell.report.applied)?;
            replica.begin_fills(8, 1 << 14, |_| true).map(drop)
        }
        SiteOperation::Prepare(ballot) => replica.promise(ballot).await.map(drop),
        SiteOperation::Accept(view) => replica.accept(*view).await,
        SiteOperation::Consult(query) => replica.answer_consultation(query).await.map(drop),
        SiteOperation::Fetch(fetch) => replica.check_source(&fetch).map(drop),
        SiteOperation::Write(write) => replica.takes_forwarded_write(write.inode).map(drop),
        SiteOperation::Holdings(files) => replica.holdings(&files).map(drop),
        SiteOperation::Inquire(files, theirs) => replica.answer_inquiries(&files, &theirs).await.map(drop),
        SiteOperation::Page(request) => replica.snapshot().await?.page(&request.from).map(drop),
    }
}

pub fn service(script: &[u8]) -> bool {
    let volume = NEW_META.copy();
    let is_all_granted = block_on(async {
        let (meta, nowhere) = (samples::open_meta(&volume).await.unwrap(), Arc::new(Nowhere));
        let links = SiteLinks {
            charter: charter(),
            addresses: Vec::new(),
            transport: nowhere.clone(),
            bulk_transport: nowhere,
        };
        let replica = meta
            .join_sites(SiteSettings { charter: charter(), ..SiteSettings::default() }, links)
            .await
            .unwrap();
        replica.found().await.unwrap();
        let mut is_all_granted = true;
        for header in input::parts(script) {
            let outcome = match SiteRequest::from_frame(input::frame::<SiteRequest>(header)) {
                Ok(request) => pass_on(&replica, request.operation).await,
                Err(_) => Err(MetaError::Forbidden),
            };
            assert!(!matches!(outcome, Err(MetaError::Storage(_))), "requests made the store fail");
            is_all_granted &= outcome.is_ok();
        }
        is_all_granted
    });
    assert!(
        block_on(samples::open_meta(&volume.kill_process())).is_some(),
        "the service does not start again"
    );
    is_all_granted
}

fn requests() -> Vec<SiteRequest> {
    let new = NewInode::plain(Kind::File, 0o644, (0, 0));
    let attributes = Attributes { parent: Some(ROOT), ..Attributes::new(FILE, &new, None, Time::default()) };
    let made = vec![
        Update::Inode { attributes, last_cursor: 2 },
        Update::Set { key: b"x\0\x04\0\0\0\0\0\0user.a".into(), value: Some(b"b".into()) },
        Update::Content {
            inode: FILE,
            edition: Edition { number: 1, size: 9000, site: OTHER, entry: 1 },
            blocks: Spans::whole(9000),
        },
        Update::Claim(Claim { id: 1, stamp: 0, is_optional: false, targets: vec![(FILE, Right::Write)] }),
        Update::Claim(Claim { id: 2, stamp: 1, is_optional: true, targets: vec![(ROOT, Right::Deep)] }),
    ];
    let tell = |number, updates| {
        let report = Report { hears: SiteSet::default().with(SiteId(0)), ..Report::default() };
        let entries = vec![Entry { site: OTHER, number, previous: number - 1, updates }];
        SiteOperation::Tell(Box::new(Tell {
            serial: (1, number),
            report,
            after: Vector::default(),
            entries,
            has_gap: false,
            marks: stripefs_wire::marks::SiteMarks { own: Some(Default::default()), yours: None },
        }))
    };
    let fetch = Fetch {
        inode: FILE,
        blocks: Rows::new(3, 4),
        edition: 1,
        size: 1,
        applied: Vector::default(),
        is_kept: false,
    };
    let operations = [
        tell(1, made),
        SiteOperation::Fetch(fetch),
        SiteOperation::Inquire(vec![FILE], Vector::default()),
        SiteOperation::Page(PageRequest { serial: (1, 1), is_first: true, from: b"i".into() }),
        tell(2, vec![Update::Unlinked(FILE), Update::Release(2)]),
        SiteOperation::Prepare(Ballot(9)),
        SiteOperation::Accept(Box::new(ActiveView { ballot: Ballot(9), ..ActiveView::default() })),
    ];
    operations.map(|operation| SiteRequest { charter: charter(), operation }).into()
}

pub fn scripts() -> Vec<Vec<u8>> {
    vec![samples::script(&requests())]
}

pub fn request_frames() -> Vec<Vec<u8>> {
    samples::frames(requests())
}

pub fn reply_frames() -> Vec<Vec<u8>> {
    let data = Data { through: 3, held: Spans::whole(5000), bytes: input::bulk(8192) };
    let replies: [SiteReply; 3] = [
        Ok(SiteAnswer::Data(data)),
        Ok(SiteAnswer::Report((1, 1), Box::default(), Default::default())),
        Err(MetaError::Busy),
    ];
    samples::frames(replies)
}
