//! What a site's own clients and administrators ask of it, and are told.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ActiveView, Durability, ForwardedWrite, Grain, SiteSet};
use crate::{Ballot, ObjectId, SiteId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SitesOperation {
    /// Answers with the bytes if this site lacks any of them.
    Read(ObjectId, Range<u64>),
    /// Passes the write to the site that is writing the file, if there is one.
    Write(ForwardedWrite),
    /// In majority mode, returns once a majority has the contents of this file, or else of all.
    Secure(Option<ObjectId>),
    /// Answers with what an absent site controls. Once confirmed, it also takes that from it.
    Release { site: SiteId, is_confirmed: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SiteState {
    Active,
    /// It is in touch, and is catching up or waiting for a view.
    Joining,
    /// It cannot reach a majority.
    CutOff,
    /// The site that reports has not heard from it lately.
    Away,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SiteStatus {
    pub state: SiteState,
    /// The view that it last reported.
    pub view: Option<(Ballot, SiteSet)>,
    pub silence: Option<Duration>,
    /// The entries that some other site is known to have, and it has not.
    pub lag_entries: u64,
    /// File contents that it knows of and has yet to fetch.
    pub lag_bytes: u64,
    pub controlled_objects: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SitesStatus {
    pub site: SiteId,
    pub durability: Durability,
    pub grain: Grain,
    pub view: ActiveView,
    pub log_bytes: u64,
    /// Since the service started.
    pub elections: u64,
    pub comparisons: u64,
    pub problem: Option<String>,
    pub sites: Vec<SiteStatus>,
}
