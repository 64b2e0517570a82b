//! One archive as the threads of a worker share it. It is unmapped when the last of them lets go.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use shared::archive::Archive;

/// How many releases this process has revoked.
static REVOCATIONS: AtomicUsize = AtomicUsize::new(0);

/// Internal.
pub struct Release {
    pub archive: Archive,
    /// No two that the supervisor loads have the same.
    pub serial: u64,
    /// When its file was last modified, in seconds since 1970.
    pub date: u64,
    is_revoked: AtomicBool,
}

/// One thread's hold on a release. Each body that the thread has yet to send keeps a clone.
#[derive(Clone)]
#[expect(clippy::redundant_allocation, reason = "the outer count is the thread's own")]
pub(crate) struct Lease(Arc<Arc<Release>>);

impl Release {
    pub fn new(archive: Archive, serial: u64, date: u64) -> Arc<Self> {
        Arc::new(Self { archive, serial, date, is_revoked: false.into() })
    }

    /// Its file no longer holds it, so nothing more of it may be sent.
    pub(crate) fn revoke(&self) {
        if !self.is_revoked.swap(true, SeqCst) {
            REVOCATIONS.fetch_add(1, SeqCst);
        }
    }

    #[inline(always)]
    pub(crate) fn is_revoked(&self) -> bool {
        self.is_revoked.load(Relaxed)
    }

    /// A number that changes whenever any is revoked.
    #[inline(always)]
    pub(crate) fn revocations() -> usize {
        REVOCATIONS.load(SeqCst)
    }
}

impl Lease {
    pub fn new(release: Arc<Release>) -> Self {
        Self(Arc::new(release))
    }

    pub fn is_last(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }
}

impl std::ops::Deref for Lease {
    type Target = Release;

    fn deref(&self) -> &Release {
        &self.0
    }
}

impl AsRef<[u8]> for Lease {
    fn as_ref(&self) -> &[u8] {
        self.archive.bytes()
    }
}
