//! Counts what a release changes, and what that costs visitors.

use foldhash::HashSet;
use indicatif::{HumanBytes, HumanCount};

use crate::report::progress::Amount;
use crate::report::summary::Count;

/// How the content at a path compares with the previous release.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Change {
    Same,
    Changed,
    #[default]
    Added,
}

/// The bytes that a browser downloads.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Download {
    /// With an empty cache.
    pub new: u64,
    /// With all of the previous release in its cache.
    pub returning: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Changes {
    pub has_previous: bool,
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
    pub kept: Amount,
    /// The ages of the kept files.
    pub kept_releases: HashSet<u32>,
    /// The kept files of the previous archive that this one drops.
    pub dropped: u64,
    /// What the site's dictionary costs to download, and whether it is new.
    pub dictionary: Option<(u64, bool)>,
    pub download: Download,
}

impl Changes {
    pub fn count(&mut self, change: Change, download: Download) {
        self.added += u64::from(change == Change::Added);
        self.changed += u64::from(change == Change::Changed);
        self.download_also(change, download);
    }

    pub fn download_also(&mut self, change: Change, download: Download) {
        self.download.new += download.new;
        self.download.returning += if change == Change::Same { 0 } else { download.returning };
    }

    /// What to tell the user.
    pub fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if self.has_previous {
            lines.push(match [self.added, self.changed, self.removed] {
                [0, 0, 0] => "since the last release: no file has changed".into(),
                [added, changed, removed] => format!(
                    "since the last release: {} added, {} changed, {} removed",
                    Count(added, "file"),
                    HumanCount(changed),
                    HumanCount(removed)
                ),
            });
        }
        if self.kept.files > 0 {
            lines.push(format!(
                "kept for pages that are still open: {} ({}) of {}",
                Count(self.kept.files, "file"),
                HumanBytes(self.kept.bytes),
                Count(self.kept_releases.len() as u64, "earlier release")
            ));
        }
        if self.dropped > 0 {
            lines.push(format!("no longer kept: {} of earlier releases", Count(self.dropped, "file")));
        }
        if let Some((size, is_new)) = self.dictionary {
            let origin = if is_new { "a new dictionary" } else { "the same dictionary as before" };
            lines.push(format!("pages share {origin}, a download of {}", HumanBytes(size)));
        }
        let mut download =
            format!("for the whole site, a new visitor downloads {}", HumanBytes(self.download.new));
        if self.has_previous {
            download += &format!(" and a returning visitor {}", HumanBytes(self.download.returning));
        }
        lines.push(download);
        lines
    }
}
