//! What the two ends say to each other, as JSON. Any change that an older end would misread needs a new version.
//!
//! ```text
//! sender                              receiver
//! Begin                        ->                                 one host after another, so that two
//!                              <-     Turn                        deploys cannot wait for each other
//! Prepare                      ->
//!                              <-     Want..., Send               once for the manifest,
//! (data and Copy)..., Sent     ->                                 and once for the files
//!                              <-     Ready                       it has packed
//! Switch                       ->                                 when every host is ready
//!                              <-     Done
//! ```
//!
//! `Log` and `Failed` may come at any time. A sender gives up by closing its stream.

use serde::{Deserialize, Serialize};

use super::chunks::Signature;
use super::manifest::Blob;
use super::recipe::Recipe;
use crate::release::dates::Moment;

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// An empty `folder` stands for whichever the receiver has. `token` is the same for all hosts of one command.
    Begin {
        folder: String,
        token: u64,
        order: Order,
    },
    Prepare(Moment),
    /// From the file whose signature came with the `Want`.
    Copy {
        offset: u64,
        length: u64,
    },
    Sent,
    Switch,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Order {
    /// Answered with `Row`s, and then `Done`.
    List {
        name: Option<String>,
    },
    Change {
        name: String,
        change: Change,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    /// `running` are the flags that do not shape the archive.
    Deploy {
        recipe: Recipe,
        running: Vec<String>,
        message: String,
    },
    /// By its number, or the start of its digest.
    Rollback {
        release: Option<String>,
    },
    Remove,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Log(String),
    Failed(String),
    /// With the moment of the live release, if that is what was asked for. Hosts that missed it then catch up exactly.
    Turn(Option<Moment>),
    Want(Want),
    Send,
    /// The manifest and the archive's digest, unless the site is to be removed.
    Ready(Option<(Blob, String)>),
    Row(Row),
    Done(Outcome),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Want {
    /// Its place among the manifest's entries, or nothing for the manifest itself.
    pub entry: Option<usize>,
    pub base: Option<Signature>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Outcome {
    /// No server uses the folder.
    pub is_unserved: bool,
    pub url: Option<String>,
}

/// A release, or a site that has none that a deploy made.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Row {
    pub name: String,
    pub number: Option<u64>,
    /// In seconds since 1970.
    pub date: Option<u64>,
    pub message: String,
    pub digest: Option<String>,
    pub is_live: bool,
    pub is_preview: bool,
}
