//! Why a step of a graph failed.

use stripefs_layout::Flaw;
use stripefs_wire::Epoch;
use stripefs_wire::node::Refusal;

use crate::Error;
use crate::links::LinkError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Node,
    /// Try again with a later timestamp.
    Late,
    OldEpoch(Epoch),
    NoSpace,
    /// Write in place instead.
    LogFull,
    /// The rows of a blind write are not as fresh as it took them to be.
    Occupied,
    /// The rows hold a write that may be torn.
    Doubt,
    Flaw(Flaw),
    Fatal(Error),
}

impl From<LinkError> for Failure {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::Failed
            | LinkError::Bypassed
            | LinkError::Refused(Refusal::Restarted | Refusal::Rewound | Refusal::Failed(_)) => Self::Node,
            LinkError::Refused(Refusal::Late(_) | Refusal::Expired | Refusal::Busy) => Self::Late,
            LinkError::Refused(Refusal::OldEpoch(epoch)) => Self::OldEpoch(epoch),
            LinkError::WrongAnswer(wrong) => Self::Fatal(wrong.into()),
            LinkError::Refused(Refusal::NoSpace) => Self::NoSpace,
            LinkError::Refused(Refusal::LogFull) => Self::LogFull,
            LinkError::Refused(Refusal::Occupied) => Self::Occupied,
            LinkError::Refused(Refusal::Fenced(owner)) => Self::Fatal(Error::Superseded(owner)),
            LinkError::Refused(refusal @ (Refusal::Forbidden | Refusal::Invalid(_))) => {
                Self::Fatal(Error::Protocol(refusal.to_string()))
            }
        }
    }
}
