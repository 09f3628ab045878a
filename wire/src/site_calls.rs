//! The requests from one site to another, each with the type of its reply.

use crate::call::calls;
use crate::meta::{MetaError, Query};
use crate::sites::{
    self, ActiveView, ForwardedWrite, ReportSerial, SiteAnswer, SiteOperation as Operation, Vector,
};
use crate::{Ballot, Call, ObjectId, WrongAnswer};

pub type SiteCall<Reply> = Call<Operation, SiteAnswer, Reply>;

impl From<WrongAnswer> for MetaError {
    fn from(wrong: WrongAnswer) -> Self {
        Self::Invalid(wrong.to_string())
    }
}

calls! { SiteCall:
    tell(tell: sites::Tell) -> (ReportSerial, sites::Report, crate::marks::SiteMarks) =
        Operation::Tell(Box::new(tell)), SiteAnswer::Report(serial, report, marks) => (serial, *report, marks);
    prepare(ballot: Ballot) -> sites::Promise = Operation::Prepare(ballot), SiteAnswer::Promise(promise) => *promise;
    accept(view: ActiveView) -> () = Operation::Accept(Box::new(view)), SiteAnswer::Done => ();
    /// Replies with how far the asker must apply the logs.
    consult(query: Query) -> Vector = Operation::Consult(query), SiteAnswer::Applied(entries) => entries;
    /// Replies with how far the asker must apply the logs to see its write.
    write(write: ForwardedWrite) -> Vector = Operation::Write(write), SiteAnswer::Applied(entries) => entries;
    fetch(fetch: sites::Fetch) -> sites::Data = Operation::Fetch(fetch), SiteAnswer::Data(data) => data;
    /// Replies with an edition for each file.
    holdings(files: Vec<ObjectId>) -> Vec<Option<u64>> =
        Operation::Holdings(files), SiteAnswer::Holdings(editions) => editions;
    inquire(files: Vec<ObjectId>, applied: Vector) -> Vec<Option<u64>> =
        Operation::Inquire(files, applied), SiteAnswer::Holdings(editions) => editions;
    page(request: sites::PageRequest) -> sites::Page = Operation::Page(request), SiteAnswer::Page(page) => page;
}
