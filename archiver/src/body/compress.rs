//! The compressors, their levels, and the rule for when a compressed body is worth storing.

use std::io::{self, Read, Write};
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use shared::archive::Encoding;

use super::effort::Strength;
use crate::os;

/// Compressors are fed in pieces of this size, since where the input is cut can change their output.
const PIECE: usize = 64 << 10;

/// A compressor at a level.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Method {
    algorithm: Algorithm,
    level: i32,
    /// Whether `--compress-level` has set it.
    is_pinned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Algorithm {
    Gzip,
    Zopfli,
    Brotli,
}

/// Parses the names in `--compress`. The order given makes no difference to the result.
pub(crate) fn parse_methods<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<Vec<Method>, String> {
    let mut methods: Vec<Method> = Vec::new();
    for name in names.into_iter().filter(|name| !matches!(*name, "identity" | "none")) {
        let algorithm = Algorithm::named(name)?;
        let method = Method::strongest(algorithm);
        if methods.iter().any(|other| other.encoding() == method.encoding() && *other != method) {
            return Err("gzip and zopfli make the same encoding; choose one".into());
        }
        if !methods.contains(&method) {
            methods.push(method);
        }
    }
    methods.sort_by_key(|method| method.algorithm as u8);
    Ok(methods)
}

/// Applies `--compress-level`: one number for all `methods`, or a list such as `brotli=9,gzip=6`.
pub(crate) fn with_levels(methods: &[Method], list: &str) -> Result<Vec<Method>, String> {
    let mut methods = methods.to_vec();
    for item in list.split(',') {
        let (named, level) = match item.split_once('=') {
            Some((name, level)) => (Some(Algorithm::named(name.trim())?), level),
            None => (None, item),
        };
        let level = level.trim().parse().map_err(|_| "expected a number, or a list like brotli=9,gzip=6")?;
        if let Some(named) = named.filter(|&named| methods.iter().all(|method| method.algorithm != named)) {
            return Err(format!("{} is not listed in --compress", named.name()));
        }
        for method in methods.iter_mut().filter(|method| named.is_none_or(|named| named == method.algorithm))
        {
            let (name, levels) = (method.algorithm.name(), method.algorithm.levels());
            if !levels.contains(&level) {
                return Err(format!("the levels of {name} run from {} to {}", levels.start(), levels.end()));
            }
            (method.level, method.is_pinned) = (level, true);
        }
    }
    Ok(methods)
}

/// Whether a body of `size` bytes that shrinks to `compressed` repays the client's work of expanding it.
pub(crate) fn is_worthwhile(size: u64, compressed: u64) -> bool {
    /// The percentage to save, for sizes above so many KiB.
    const SAVINGS: [(u64, u64); 8] =
        [(1024, 5), (64, 10), (32, 15), (16, 20), (8, 25), (4, 30), (2, 35), (1, 40)];
    let saving = SAVINGS.iter().find(|(kib, _)| size > kib << 10).map_or(90, |&(_, saving)| saving);
    compressed < size && u128::from(compressed) * 100 <= u128::from(size) * u128::from(100 - saving)
}

impl Method {
    /// Brotli for browsers and gzip for all other clients, each at its strongest.
    pub fn recommended() -> Vec<Self> {
        [Algorithm::Gzip, Algorithm::Brotli].map(Self::strongest).into()
    }

    fn strongest(algorithm: Algorithm) -> Self {
        Self { algorithm, level: algorithm.strongest_level(), is_pinned: false }
    }

    /// What to use at `strength`, unless the level was given.
    pub fn at(self, strength: Strength) -> Self {
        let level = match self.algorithm {
            _ if self.is_pinned || strength == Strength::Best => self.level,
            Algorithm::Gzip | Algorithm::Brotli => 6,
            Algorithm::Zopfli => 1,
        };
        Self { level, ..self }
    }

    pub fn encoding(self) -> Encoding {
        match self.algorithm {
            Algorithm::Gzip | Algorithm::Zopfli => Encoding::Gzip,
            Algorithm::Brotli => Encoding::Brotli,
        }
    }

    /// Names all that decides the output, so that a cache never answers for another version of a library.
    /// A change to how this file calls a library must change the recipe too.
    pub fn recipe(self) -> String {
        let (library, version) = self.algorithm.library();
        format!("{library} {version} {}", self.level)
    }

    /// Compresses the `size` bytes of `input`.
    pub fn compress(self, input: impl Read, size: u64, output: &mut impl Write) -> io::Result<()> {
        match self.algorithm {
            Algorithm::Gzip => gzip(self.level, input, output),
            Algorithm::Zopfli => zopfli(self.level, input, output),
            Algorithm::Brotli => brotli(self.level, input, size, output),
        }
    }
}

impl Algorithm {
    fn named(name: &str) -> Result<Self, String> {
        match name {
            "gzip" | "gz" => Ok(Self::Gzip),
            "zopfli" => Ok(Self::Zopfli),
            "brotli" | "br" => Ok(Self::Brotli),
            _ => Err(format!(
                "no compressor is called '{name}'; choose from gzip, zopfli, brotli and identity"
            )),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zopfli => "zopfli",
            Self::Brotli => "brotli",
        }
    }

    fn levels(self) -> RangeInclusive<i32> {
        match self {
            Self::Gzip => -2..=9,
            Self::Zopfli => -1..=30,
            Self::Brotli => -2..=11,
        }
    }

    fn strongest_level(self) -> i32 {
        match self {
            Self::Gzip => 9,
            Self::Zopfli => 30,
            Self::Brotli => -2,
        }
    }

    /// The workspace pins these versions, and a test holds the two together.
    fn library(self) -> (&'static str, &'static str) {
        match self {
            Self::Gzip => ("zlib-rs", "0.6.10"),
            Self::Zopfli => ("zopfli", "0.8.4"),
            Self::Brotli => ("brotli", "8.0.4"),
        }
    }
}

/// Calls zlib-rs directly, since `flate2` does not offer the Huffman-only strategy.
fn gzip(level: i32, mut input: impl Read, output: &mut impl Write) -> io::Result<()> {
    use zlib_rs::{Deflate, DeflateConfig, DeflateFlush, Status, Strategy};

    /// A 32 KiB window; adding 16 asks for gzip framing.
    const WINDOW_BITS: i32 = 15 + 16;
    // A state that is reset can give other bytes than a new one. But each is an aligned block of a third of a MiB,
    // and glibc cannot reuse one that a small block has settled beside, so the holes are returned often.
    static RUNS: AtomicU32 = AtomicU32::new(0);
    if RUNS.fetch_add(1, Relaxed) % 64 == 63 {
        os::trim_heap();
    }
    let (level, strategy) =
        if level == -2 { (-1, Strategy::HuffmanOnly) } else { (level, Strategy::Default) };
    let config = DeflateConfig { level, strategy, window_bits: WINDOW_BITS, ..DeflateConfig::default() };
    let mut deflate = Deflate::new_with_config(config);
    let (mut piece, mut scratch) = (Vec::with_capacity(PIECE), [0; 16 << 10]);
    loop {
        piece.clear();
        let is_last = input.by_ref().take(PIECE as u64).read_to_end(&mut piece)? < PIECE;
        let flush = if is_last { DeflateFlush::Finish } else { DeflateFlush::NoFlush };
        let mut rest = &piece[..];
        while is_last || !rest.is_empty() {
            let (read, written) = (deflate.total_in(), deflate.total_out());
            let status =
                deflate.compress(rest, &mut scratch, flush).map_err(|it| io::Error::other(it.as_str()))?;
            rest = &rest[(deflate.total_in() - read) as usize..];
            output.write_all(&scratch[..(deflate.total_out() - written) as usize])?;
            if status == Status::StreamEnd {
                return Ok(());
            }
        }
    }
}

fn zopfli(level: i32, input: impl Read, output: &mut impl Write) -> io::Result<()> {
    let mut options = zopfli::Options::default();
    if let Ok(iterations) = u64::try_from(level) {
        options.iteration_count = NonZeroU64::new(iterations).unwrap_or(NonZeroU64::MIN);
    }
    let mut encoder = zopfli::GzipEncoder::new_buffered(options, zopfli::BlockType::Dynamic, output)?;
    feed(input, &mut encoder)?;
    encoder.into_inner()?.finish().map(drop)
}

fn brotli(level: i32, input: impl Read, size: u64, output: &mut impl Write) -> io::Result<()> {
    let (quality, widest_window) = match level {
        -2 => (11, 24),
        -1 => (6, 22),
        _ => (level, 22),
    };
    // A window wider than the body gains nothing, and costs both ends memory. The format keeps 16 bytes of it.
    // Below 17 bits the library falls back on its largest hash table, which is slow to set up for a small file.
    let lgwin = (17..widest_window).find(|bits| size <= (1 << bits) - 16).unwrap_or(widest_window);
    // The top levels have a tree of 8 bytes for each of the window. Running out of memory would abort, naming no file.
    if quality >= 10 && size.min(1 << lgwin) * 10 > os::data_limit() {
        let remedy = "raise ulimit -d, or give --effort auto or a lower --compress-level";
        return Err(io::Error::other(format!("too little memory for brotli at this level; {remedy}")));
    }
    let size_hint = usize::try_from(size).unwrap_or(usize::MAX);
    let parameters = brotli::enc::BrotliEncoderParams { quality, lgwin, size_hint, ..Default::default() };
    // `CompressorWriter` would swallow an error in writing the last block.
    brotli::BrotliCompress(&mut Whole(input), output, &parameters).map(drop)
}

fn feed(input: impl Read, encoder: &mut impl Write) -> io::Result<()> {
    let (mut input, mut piece) = (Whole(input), vec![0; PIECE]);
    loop {
        match input.read(&mut piece)? {
            0 => return Ok(()),
            length => encoder.write_all(&piece[..length])?,
        }
    }
}

/// A reader whose reads fall short only at the end.
struct Whole<R>(R);

impl<R: Read> Read for Whole<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.0.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(length) => filled += length,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALGORITHMS: [Algorithm; 3] = [Algorithm::Gzip, Algorithm::Zopfli, Algorithm::Brotli];

    fn round_trip(method: Method, text: &[u8]) -> usize {
        let (mut compressed, mut expanded) = (Vec::new(), Vec::new());
        method.compress(text, text.len() as u64, &mut compressed).unwrap();
        match method.encoding() {
            Encoding::Gzip => flate2::read::GzDecoder::new(&compressed[..]).read_to_end(&mut expanded),
            _ => brotli::Decompressor::new(&compressed[..], 4096).read_to_end(&mut expanded),
        }
        .unwrap();
        assert!(expanded == text, "{method:?} on {} bytes", text.len());
        compressed.len()
    }

    #[test]
    fn every_level_of_every_compressor_round_trips() {
        let text = "<li>one</li><li>two</li><li>three</li>\n".repeat(8);
        for algorithm in ALGORITHMS {
            for level in algorithm.levels() {
                round_trip(Method { algorithm, level, is_pinned: true }, text.as_bytes());
            }
        }
    }

    #[test]
    fn bodies_that_end_at_or_near_a_piece_round_trip() {
        let mut random = fastrand::Rng::with_seed(1);
        for size in [0, 1, PIECE - 1, PIECE, PIECE + 1, 3 * PIECE] {
            let text: Vec<u8> = (0..size).map(|_| random.u8(b'a'..=b'z')).collect();
            for algorithm in [Algorithm::Gzip, Algorithm::Brotli] {
                round_trip(Method { algorithm, level: 1, is_pinned: true }, &text);
            }
        }
    }

    #[test]
    fn huffman_only_finds_no_repeats() {
        let size = |level| {
            round_trip(Method { algorithm: Algorithm::Gzip, level, is_pinned: true }, &b"abcd".repeat(1000))
        };
        assert!(size(9) < 100 && size(-2) > 1000 && size(-2) < 2000 && size(0) > 4000);
    }

    #[test]
    fn the_saving_asked_for_falls_with_size() {
        let largest_kept = [(0, None), (1024, Some(102)), (1025, Some(615)), (2049, Some(1331))];
        let more = [(65_536, Some(55_705)), (65_537, Some(58_983)), (1_048_577, Some(996_148))];
        for (size, expected) in largest_kept.into_iter().chain(more) {
            assert_eq!((0..=size).rev().find(|&it| is_worthwhile(size, it)), expected, "{size}");
        }
    }

    #[test]
    fn lists_and_levels_are_parsed() {
        let parse_methods = |list: &str| parse_methods(list.split(',').map(str::trim));
        let both = parse_methods("br, identity,gz").unwrap();
        let levels =
            |list| with_levels(&both, list).map(|it| it.iter().map(|it| it.level).collect::<Vec<_>>());
        assert_eq!(both, parse_methods("gzip,brotli,gzip").unwrap());
        assert_eq!(levels("brotli=9"), Ok(vec![9, 9]));
        assert_eq!(levels("br=11,gzip=-2"), Ok(vec![-2, 11]));
        assert_eq!(levels("4"), Ok(vec![4, 4]));
        assert_eq!(levels("10"), Err("the levels of gzip run from -2 to 9".into()));
        assert_eq!(levels("zopfli=1"), Err("zopfli is not listed in --compress".into()));
        assert!(parse_methods("gzip,zopfli").is_err() && parse_methods("lzma").is_err());
    }

    #[test]
    fn recipes_name_the_pinned_libraries() {
        for (library, version) in ALGORITHMS.map(Algorithm::library) {
            let mut lines = include_str!("../../../Cargo.toml").lines();
            let line = lines.find(|line| line.starts_with(&format!("{library} = "))).unwrap();
            assert!(line.contains(&format!("\"={version}\"")), "{line}");
        }
    }
}
