//! What this client may do with a file's contents: one state machine, with an event in and actions out.
//!
//! `docs/architecture.md` has its diagram.

use stripefs_driver::{Error as DriverError, File};
use stripefs_wire::meta::{Attributes, Progress};
use stripefs_wire::{GroupId, SessionId};

use super::flights::Flight;
use super::sharer::{Sharer, SharerEvent};
use super::writer::{Account, Tail, Writer, WriterEvent};

#[derive(Default)]
pub enum Access {
    #[default]
    Reading,
    Alone(Phase, Box<Writer>),
    Sharing(Box<Sharer>),
    /// It takes no more writes, and the share is being given up.
    Unsharing(Box<Sharer>),
}

/// How far a lone writer has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It was made under our control. It takes writes, which wait for the service to choose its nodes.
    Unplaced,
    /// A writer that died is being shut out.
    Fencing,
    Writing,
    /// It takes no more writes, and is making those that it took durable.
    Draining,
    /// All is durable, and its next account is its last.
    Leaving {
        then_shares: bool,
    },
    /// The answer to that account has yet to come, and others are known to have had the file since.
    Overtaken,
    /// The right is lost, and the last flights have yet to land.
    Fenced,
}

pub enum Event<'a> {
    /// The service has granted the right, or our control stands in for that.
    Granted(Phase, Box<Writer>),
    Joined(Box<Sharer>),
    Placed(GroupId),
    PredecessorFenced,
    /// Each is ignored in any other state than the one that it is for.
    Writer(WriterEvent<'a>),
    Sharer(SharerEvent),
    Recalled,
    /// Leaves if all is durable.
    Drained {
        then_shares: bool,
    },
    /// The same for a writer that nobody has the file open for.
    Unused,
    OthersSeen,
    /// The last account has been accepted, with a share in return or without.
    Left(Option<Box<Sharer>>),
    RightLost,
}

#[derive(Debug)]
pub enum Action {
    Send(File, Flight),
    /// Writes that had returned are lost.
    Report(DriverError),
    /// The file's contents may differ from what was read or written.
    ForgetContents,
}

impl Access {
    pub fn apply(&mut self, event: Event) -> Vec<Action> {
        use Phase::*;
        let mut actions = Vec::new();
        match (&mut *self, event) {
            (Self::Reading, Event::Granted(phase @ (Unplaced | Fencing | Writing), writer)) => {
                *self = Self::Alone(phase, writer);
            }
            (Self::Reading, Event::Joined(sharer)) => *self = Self::Sharing(sharer),
            (_, Event::Granted(..) | Event::Joined(_)) => panic!("a right was taken on top of another"),

            (Self::Alone(phase @ Unplaced, writer), Event::Placed(group)) => {
                (*phase, writer.file.group) = (Writing, group);
            }
            (Self::Alone(phase @ Fencing, _), Event::PredecessorFenced) => *phase = Writing,
            (Self::Alone(phase, writer), Event::Writer(event)) => {
                let is_change =
                    matches!(event, WriterEvent::Write { .. } | WriterEvent::Cut(..) | WriterEvent::Grow(_));
                assert!(!is_change || matches!(phase, Unplaced | Writing), "a change came while {phase:?}");
                actions.extend(writer.apply(event).map(Action::Report));
            }
            (Self::Alone(phase @ (Fencing | Writing), _), Event::Recalled) => *phase = Draining,
            (Self::Alone(phase @ Draining, writer), Event::Drained { then_shares })
                if writer.is_durable() =>
            {
                // Sharers leave gaps without a look at what is in them.
                *phase = Leaving { then_shares: then_shares && writer.tail == Tail::Clean };
            }
            (Self::Alone(phase @ (Fencing | Writing | Draining), writer), Event::Unused)
                if writer.is_durable() && matches!(writer.tail, Tail::Clean | Tail::Unknown) =>
            {
                *phase = Leaving { then_shares: false };
            }
            (Self::Alone(phase @ Leaving { .. }, _), Event::OthersSeen) => *phase = Overtaken,
            (Self::Alone(Leaving { .. } | Overtaken, _), Event::Left(sharer)) => {
                *self = sharer.map_or(Self::Reading, Self::Sharing);
            }
            (Self::Alone(phase, writer), Event::RightLost) if *phase != Fenced => {
                *phase = Fenced;
                actions.extend(writer.has_changes_at_stake().then_some(Action::Report(DriverError::Fenced)));
                writer.abandon(0);
            }

            (Self::Sharing(sharer) | Self::Unsharing(sharer), Event::Sharer(event)) => sharer.apply(event),
            (Self::Sharing(_), Event::Recalled) => {
                if let Self::Sharing(sharer) = std::mem::take(self) {
                    *self = Self::Unsharing(sharer);
                }
            }
            (Self::Unsharing(sharer), Event::Left(None)) => {
                assert_eq!(sharer.users, 0, "a share was given up while in use");
                *self = Self::Reading;
            }
            // The event has been overtaken, as by the end of the session.
            _ => {}
        }
        match self {
            Self::Alone(Fenced, writer) if !writer.flights.is_any_flying() => {
                *self = Self::Reading;
                actions.push(Action::ForgetContents);
            }
            Self::Alone(Fencing | Writing | Draining, writer) => {
                let file = writer.noted_file();
                actions.extend(
                    std::iter::from_fn(|| writer.flights.take_off()).map(|flight| Action::Send(file, flight)),
                );
            }
            _ => {}
        }
        self.check();
        actions
    }

    fn check(&self) {
        let Self::Alone(phase, writer) = self else { return };
        writer.check();
        match phase {
            Phase::Unplaced => assert!(!writer.flights.is_any_flying(), "a write left before it had nodes"),
            Phase::Leaving { .. } | Phase::Overtaken => {
                assert!(
                    writer.is_durable() && writer.charged_bytes() == 0,
                    "a writer is leaving writes behind"
                );
            }
            Phase::Fenced => assert_eq!(writer.gathering_bytes(), 0, "a fenced writer has something to send"),
            Phase::Fencing | Phase::Writing | Phase::Draining => {}
        }
    }

    pub fn phase(&self) -> Option<Phase> {
        if let Self::Alone(phase, _) = self { Some(*phase) } else { None }
    }

    pub fn writer(&self) -> Option<&Writer> {
        if let Self::Alone(_, writer) = self { Some(writer) } else { None }
    }

    pub fn sharer(&self) -> Option<&Sharer> {
        if let Self::Sharing(sharer) | Self::Unsharing(sharer) = self { Some(sharer) } else { None }
    }

    pub fn is_reading(&self) -> bool {
        matches!(self, Self::Reading)
    }

    /// The writer, if it takes writes under this session.
    pub fn open_writer(&self, session: SessionId) -> Option<&Writer> {
        let is_open = matches!(self.phase(), Some(Phase::Unplaced | Phase::Writing));
        self.writer().filter(|writer| is_open && writer.file.session == Some(session))
    }

    pub fn open_sharer(&self, session: SessionId) -> Option<&Sharer> {
        self.sharer()
            .filter(|sharer| matches!(self, Self::Sharing(_)) && sharer.file.session == Some(session))
    }

    /// The session under which nobody else can have changed the file.
    pub fn keeper(&self) -> Option<SessionId> {
        let has_left = matches!(self.phase()?, Phase::Leaving { .. } | Phase::Overtaken | Phase::Fenced);
        self.writer()?.file.session.filter(|_| !has_left)
    }

    /// The writer, if it knows the size and times better than the service.
    pub fn leading_writer(&self) -> Option<&Writer> {
        self.writer().filter(|_| !matches!(self.phase(), Some(Phase::Overtaken | Phase::Fenced)))
    }

    pub fn overlay(&self, attributes: &mut Attributes) {
        self.leading_writer().inspect(|writer| writer.overlay(attributes));
        self.sharer().inspect(|sharer| sharer.overlay(attributes));
    }

    /// What a lone writer has to tell the service, if anything.
    pub fn account(&self, syncs: bool) -> Option<(Progress, Account)> {
        let Self::Alone(phase, writer) = self else { return None };
        let last = matches!(phase, Phase::Leaving { .. } | Phase::Overtaken);
        let is_due = last || !writer.is_published() || syncs && writer.has_unsynced_attributes();
        (is_due && *phase != Phase::Fenced).then(|| {
            let (progress, account) = writer.account(last, syncs);
            (Progress { then_shares: *phase == Phase::Leaving { then_shares: true }, ..progress }, account)
        })
    }
}
