//! The rare streams that wait for their client, the clock or the disk before they are answered, or after.

use std::time::{Duration, Instant};

use super::frame::StreamId;
use super::hpack::Fields;
use super::send::Window;
use crate::http::fields::section::{Field, Name, Section};
use crate::http::request::{Request, Version};
use crate::limits::MAX_HEAD;
use crate::settings::Settings;

/// Stops a few bytes of HPACK from making us keep a full head for each of 128 streams.
const MAX_PENDING_SIZE: usize = 16 * MAX_HEAD;

/// Between an early response and the reset that stops its upload (RFC 9113, section 8.1). curl 7.88 drops a
/// response if it reads both at once.
const PAUSE_BEFORE_RESET: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct PendingRequests(Vec<Pending>);

pub struct Pending {
    pub stream: StreamId,
    pub window: Window,
    pub head: SavedHead,
    pub state: State,
    /// When it entered that state.
    pub since: Instant,
    /// It is ready and due, but the pages that answer it are being read.
    pub is_cold: bool,
}

pub enum State {
    Uploading {
        declared: Option<u64>,
        received: u64,
    },
    Ready(Verdict),
    /// The response has been sent, but the upload goes on.
    Answered,
}

/// How a request is to be answered.
#[derive(Clone, Copy)]
pub struct Verdict {
    pub refusal: Option<u16>,
    /// The request has not ended.
    pub early: bool,
}

/// The fields that a response depends on, copied out of their block.
#[derive(Default)]
pub struct SavedHead(Vec<(Name, Box<[u8]>)>);

impl PendingRequests {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn has_room(&self) -> bool {
        self.0.iter().map(|pending| pending.head.size()).sum::<usize>() < MAX_PENDING_SIZE
    }

    /// The bytes that they have on the heap.
    pub fn held(&self) -> usize {
        self.0.capacity() * size_of::<Pending>() + self.0.iter().map(|it| 2 * it.head.size()).sum::<usize>()
    }

    pub fn any_delayed(&self) -> bool {
        self.0.iter().any(|pending| matches!(pending.state, State::Ready(_)))
    }

    pub fn push(&mut self, pending: Pending) {
        self.0.push(pending);
    }

    pub fn get(&mut self, stream: StreamId) -> Option<&mut Pending> {
        self.0.iter_mut().find(|pending| pending.stream == stream)
    }

    pub fn has(&self, stream: StreamId) -> bool {
        self.0.iter().any(|pending| pending.stream == stream)
    }

    pub fn windows(&self) -> impl Iterator<Item = Window> {
        self.0.iter().map(|pending| pending.window)
    }

    /// Removes the first request for which `wanted` holds.
    pub fn take(&mut self, wanted: impl Fn(&Pending) -> bool) -> Option<Pending> {
        let pending = self.0.remove(self.0.iter().position(wanted)?);
        if self.0.is_empty() {
            self.0.shrink_to_fit();
        }
        Some(pending)
    }

    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        self.0.iter().filter_map(|pending| pending.deadline(settings)).min()
    }
}

impl Pending {
    /// When it has waited long enough.
    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        self.since.checked_add(match self.state {
            _ if self.is_cold => return None,
            State::Uploading { .. } => settings.timeouts?.head,
            State::Ready(_) => settings.delay.unwrap_or_default(),
            State::Answered => PAUSE_BEFORE_RESET,
        })
    }
}

impl SavedHead {
    pub fn new(fields: &Fields) -> Self {
        let needed = fields.iter().filter(|field| field.name.value_matters());
        Self(needed.map(|field| (field.name, field.value.into())).collect())
    }

    pub fn request(&self) -> Request<'_> {
        let mut section = Section::new(Version::Http2);
        for (name, value) in &self.0 {
            section.add(Field { name: *name, value, valid: true, size: 0 });
        }
        section.request
    }

    fn size(&self) -> usize {
        self.0.iter().map(|field| size_of_val(field) + field.1.len()).sum()
    }
}
