//! What a release changes, and what that costs visitors.

use foldhash::HashSet;
use indicatif::{HumanBytes, HumanCount};

use super::count::{Amount, Count, name_some};

#[derive(Clone, Debug, Default)]
pub(crate) struct Changes {
    pub has_previous: bool,
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
    pub kept: Amount,
    /// The ages of the kept files.
    pub kept_releases: HashSet<u32>,
    /// The kept files that have no successor.
    pub orphans: Vec<Vec<u8>>,
    /// The fingerprinted files that a platform's policy has browsers check each time, and their compressed size.
    pub uncached: Option<Amount>,
    /// The kept files of the previous archive that this one drops.
    pub dropped: u64,
    /// What the site's dictionary costs to download, and whether it is new.
    pub dictionary: Option<(u64, bool)>,
    /// The bytes that a browser downloads with an empty cache.
    pub new_visitor: u64,
    /// The same with all of the previous release in its cache.
    pub returning_visitor: u64,
}

impl Changes {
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
        if !self.orphans.is_empty() {
            lines.push(format!(
                "kept without a successor, unless you --exclude them: {}",
                name_some(&self.orphans)
            ));
        }
        if let Some(Amount { files: files @ 1.., bytes }) = self.uncached {
            lines.push(format!(
                "--cache-policy auto would save a visitor the check of {} ({}), and send only what changes in them",
                Count(files, "fingerprinted file"),
                HumanBytes(bytes)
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
            format!("for the whole site, a new visitor downloads {}", HumanBytes(self.new_visitor));
        if self.has_previous {
            download += &format!(" and a returning visitor {}", HumanBytes(self.returning_visitor));
        }
        lines.push(download);
        lines
    }
}
