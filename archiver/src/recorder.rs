//! Follows a pack resource by resource, for the progress, the lines of `--debug` and the summary.

use shared::archive::{Encoding, dcz};
use shared::log::{self, Level, debug};

use crate::body::{delta, stored};
use crate::plan::{Plan, Resource};
use crate::prepare::{Delta, Prepared};
use crate::release::Change;
use crate::release::assets::Name;
use crate::report::changes::Changes;
use crate::report::progress::Progress;
use crate::report::summary::Summary;
use crate::site::has_extension;
use crate::sources::walk::Source;
use crate::write::Written;

pub(crate) struct Recorder {
    progress: Progress,
    summary: Summary,
}

impl Recorder {
    /// `summary` holds what is known before anything is written.
    pub fn new(plan: &Plan, summary: &Summary) -> Self {
        Self { progress: Progress::new(plan.options.progress, summary.sources), summary: summary.clone() }
    }

    pub fn add(&mut self, resource: Resource, prepared: &Prepared, written: &Written) {
        if let Resource::File(source) = resource {
            self.summary.cached += u64::from(prepared.is_cached);
            self.summary.duplicates += u64::from(written.is_duplicate);
            self.summary.compressed +=
                u64::from(written.variants.iter().any(|it| it.encoding != Encoding::Identity));
            self.progress.advance(source.file.stamp.size);
            log_file(source, prepared, written);
        }
        if let Some(changes) = &mut self.summary.changes {
            count_change(changes, resource, prepared, stored::smallest(&written.variants));
        }
    }

    pub fn finish(self) -> Summary {
        self.summary
    }
}

/// `ordinary` is the size of the body that a browser without a dictionary gets.
fn count_change(changes: &mut Changes, resource: Resource, prepared: &Prepared, ordinary: u64) {
    let change = match (resource, prepared.paths.first()) {
        (Resource::File(_), Some(first)) => {
            changes.added += u64::from(first.version.change == Change::Added);
            changes.changed += u64::from(first.version.change == Change::Changed);
            if first.version.name == Name::Fingerprinted
                && !first.headers.as_ref().is_some_and(delta::stays_fresh)
            {
                changes.uncached.iter_mut().for_each(|uncached| uncached.add(ordinary));
            }
            // Only a developer's tools ask for it.
            if has_extension(&first.path, &["map"]) {
                return;
            }
            first.version.change
        }
        (Resource::Dictionary(site), _) => {
            changes.dictionary = Some((ordinary, site.is_new));
            if site.is_new { Change::Added } else { Change::Same }
        }
        (Resource::Kept(file), _) => {
            changes.kept.add(file.size());
            changes.kept_releases.insert(file.age);
            return;
        }
        _ => return,
    };
    let download = |suits: fn(&&Delta) -> bool| {
        let sizes = prepared.deltas.iter().filter(suits).map(|it| it.content.length);
        sizes.filter(|&size| delta::pays(size, ordinary)).min().unwrap_or(ordinary)
    };
    changes.new_visitor += download(|it| it.suits_new_visitor);
    changes.returning_visitor +=
        if change == Change::Same { 0 } else { download(|it| it.suits_returning_visitor) };
}

fn log_file(source: Source, prepared: &Prepared, written: &Written) {
    if log::enabled(Level::Debug) {
        let sizes =
            written.variants.iter().map(|it| format!(", {} {}", it.encoding.token(), it.body.span.length));
        let deltas = written.variants.deltas().map(|it| format!(", {} {}", dcz::TOKEN, it.span.length));
        let remark = if written.is_duplicate { ", duplicate" } else { "" };
        debug!(
            "{source}: {}{}{remark}",
            prepared.media_type.header(),
            sizes.chain(deltas).collect::<String>()
        );
    }
}
