//! Chooses the dictionary that a site's pages share: the previous one while it is good, else a new one if it pays.

use std::borrow::Cow;

use rayon::prelude::*;
use shared::cli::{Context, Result};
use zlib_rs::crc32::crc32;

use super::files::Files;
use crate::body::content::Content;
use crate::body::delta::{self, Dictionary};
use crate::encode::Encoder;
use crate::load::{Loaded, Loader};
use crate::release::previous::Previous;
use crate::sources::walk::Source;

/// The sizes to try.
const SIZES: [usize; 4] = [16 << 10, 64 << 10, 128 << 10, 256 << 10];

/// Fewer pages are too few both to learn from and to judge by.
const MIN_PAGES: usize = 8;

/// So many pages are held back from training, to judge a dictionary by.
const PROBES: usize = 24;

/// A smaller page is a redirect or a fragment. A larger one gains little, and takes long to judge by.
const SAMPLE_SIZES: std::ops::RangeInclusive<u64> = 1 << 10..=256 << 10;

/// Bounds the time and memory of training.
const TRAINING_BYTES: u64 = 12 << 20;

/// A dictionary must have saved its own size by the time a visitor has seen so many pages.
const VISIT: usize = 25;

/// With a new dictionary, pages take at most so many thousandths of their ordinary size.
const WORST_RATIO: u32 = 900;

/// Zstandard's mark and an identifier. Without them a trained dictionary is plain content, as RFC 9842 wants.
const TRAINED_HEADER: usize = 8;

pub(crate) struct SiteDictionary<'a> {
    pub dictionary: Dictionary<'a>,
    /// The thousandths of their ordinary size that the probes took when the dictionary was new.
    pub ratio: u32,
    pub is_new: bool,
}

impl<'a> SiteDictionary<'a> {
    pub(super) fn choose(files: &Files, loader: &Loader<'a>, encoder: &Encoder) -> Result<Option<Self>> {
        let is_page = |name: &[u8]| name.ends_with(b".html") || name.ends_with(b".htm");
        let mut sample: Vec<_> = files
            .all()
            .filter(|it| is_page(&it.file.name) && SAMPLE_SIZES.contains(&it.file.stamp.size))
            .collect();
        if sample.len() < MIN_PAGES {
            return Ok(None);
        }
        // An order that looks random, and that adding a page hardly changes.
        sample.sort_by_cached_key(|page| crc32(crc32(0, &page.folder.path), &page.file.name));
        let (probes, training) = sample.split_at(PROBES.min(sample.len() / 4));
        let holdout = Holdout::new(probes, loader, encoder)?;

        if let Some(old) = loader.release.previous.and_then(Self::carried)
            && holdout.ratio(&old.dictionary)? <= old.ratio.saturating_add(old.ratio / 4).min(1000)
        {
            return Ok(Some(old));
        }
        let samples = Samples::read(training, loader)?;
        let sizes = SIZES.into_par_iter().filter(|&size| size == SIZES[0] || size <= samples.bytes.len() / 8);
        let tried = sizes.filter_map(|size| samples.train(size)).map(|content| {
            let bytes = content.bytes().context("a dictionary")?.into_owned();
            let (content, cost) = with_ordinary_size(content, encoder)?;
            let dictionary = Dictionary::shared(content.digest, Cow::Owned(bytes));
            let ratio = holdout.ratio(&dictionary)?;
            let pays = ratio <= WORST_RATIO && holdout.saving(ratio, VISIT.min(sample.len())) >= cost;
            Ok(pays.then_some(Self { dictionary, ratio, is_new: true }))
        });
        Ok(tried.collect::<Result<Vec<_>>>()?.into_iter().flatten().min_by_key(|it| it.ratio))
    }

    /// It is named for its content, since it is cached for a year.
    pub fn path(&self) -> String {
        format!("/dictionary-{}.dat", delta::hex(&self.dictionary.digest[..8]))
    }

    fn carried(previous: &'a Previous) -> Option<Self> {
        let (path, ratio) = previous.history.dictionary.as_ref()?;
        let stored = previous.file(path)?.stored;
        let dictionary = Dictionary::shared(stored.digest().ok()?, stored.content(delta::MAX_SIZE).ok()?);
        Some(Self { dictionary, ratio: *ratio, is_new: false })
    }
}

/// Measures a dictionary on pages that it was not trained on.
struct Holdout<'a> {
    /// Each with its ordinary size.
    probes: Vec<(Content, u64)>,
    encoder: &'a Encoder<'a>,
}

impl<'a> Holdout<'a> {
    fn new(probes: &[Source], loader: &Loader, encoder: &'a Encoder) -> Result<Self> {
        let probes = probes.par_iter().map(|&page| with_ordinary_size(loader.content(page)?, encoder));
        Ok(Self { probes: probes.collect::<Result<_>>()?, encoder })
    }

    /// The thousandths of their ordinary size that the probes take with `dictionary`.
    fn ratio(&self, dictionary: &Dictionary) -> Result<u32> {
        let sizes = self.probes.par_iter().map(|(content, ordinary)| {
            let size =
                self.encoder.delta(content, dictionary, None).context("cannot compress a page")?.length;
            Ok(if delta::pays(size, *ordinary) { size } else { *ordinary })
        });
        Ok((sizes.sum::<Result<u64>>()? * 1000).div_ceil(self.ordinary().max(1)) as u32)
    }

    /// The bytes saved on so many `pages`.
    fn saving(&self, ratio: u32, pages: usize) -> u64 {
        self.ordinary() * u64::from(1000 - ratio) * pages as u64 / (1000 * self.probes.len() as u64)
    }

    fn ordinary(&self) -> u64 {
        self.probes.iter().map(|(_, size)| size).sum()
    }
}

/// `content`, and the size of the body that a browser without a dictionary would get.
fn with_ordinary_size(content: Content, encoder: &Encoder) -> Result<(Content, u64)> {
    let mut loaded = Loaded::new(Vec::new(), content, false);
    let size = encoder.smallest(&mut loaded).context("cannot compress a page")?;
    Ok((loaded.content, size))
}

/// The pages to learn from, end to end.
#[derive(Default)]
struct Samples {
    bytes: Vec<u8>,
    sizes: Vec<usize>,
}

impl Samples {
    fn read(sources: &[Source], loader: &Loader) -> Result<Self> {
        let mut samples = Self::default();
        for &source in sources {
            if samples.bytes.len() as u64 + source.file.stamp.size > TRAINING_BYTES {
                break;
            }
            let content = loader.content(source)?;
            let page = content.bytes().or_else(|error| source.fail(error))?;
            samples.bytes.extend_from_slice(&page);
            samples.sizes.push(page.len());
        }
        Ok(samples)
    }

    /// Nothing, if the library finds too little to learn from.
    fn train(&self, size: usize) -> Option<Content> {
        let trained = zstd::dict::from_continuous(&self.bytes, &self.sizes, size).ok()?;
        Some(Content::from_bytes(trained.get(TRAINED_HEADER..)?.to_vec(), None))
    }
}
