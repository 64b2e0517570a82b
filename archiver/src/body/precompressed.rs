//! Checks the files that a build tool has compressed itself, such as `a.js.gz` and `a.js.br`.

use std::io::{self, BufRead, BufReader, Read};

use sha2::{Digest, Sha256};
use shared::archive::Encoding;

use super::content::Content;

pub(crate) const SUFFIXES: [(&[u8], Encoding); 2] = [(b".gz", Encoding::Gzip), (b".br", Encoding::Brotli)];

/// What a page loads by its compressed name, as a Unity build does. Anything else is a download.
const LOADED: [&str; 6] = [".js", ".mjs", ".cjs", ".css", ".wasm", ".data"];

/// How much of a lone file is decoded. There is no original to say how long it should be.
const SAMPLE: u64 = 1 << 20;

/// The name without its suffix, if a lone file of this name is meant to be decoded by the browser.
pub(crate) fn loaded_as(name: &[u8]) -> Option<(&[u8], Encoding)> {
    let (inner, encoding) =
        SUFFIXES.iter().find_map(|&(suffix, it)| Some((name.strip_suffix(suffix)?, it)))?;
    LOADED.iter().any(|extension| inner.ends_with(extension.as_bytes())).then_some((inner, encoding))
}

/// Whether `content` starts as a stream in `encoding`.
pub(crate) fn is_in(content: &Content, encoding: Encoding) -> io::Result<bool> {
    let mut input = BufReader::new(content.reader()?);
    Ok(decode(&mut input, encoding, SAMPLE, &mut io::sink()).is_ok())
}

/// Whether `content` is one stream, which is all that browsers decode, and yields `original`.
pub(crate) fn decodes_to(content: &Content, encoding: Encoding, original: &Content) -> io::Result<bool> {
    let (mut input, mut hasher) = (BufReader::new(content.reader()?), Sha256::new());
    let is_sound = decode(&mut input, encoding, original.length + 1, &mut hasher).is_ok();
    Ok(is_sound && input.fill_buf()?.is_empty() && hasher.finalize()[..] == original.digest)
}

fn decode(
    input: &mut impl BufRead,
    encoding: Encoding,
    limit: u64,
    out: &mut impl io::Write,
) -> io::Result<u64> {
    match encoding {
        Encoding::Gzip => io::copy(&mut flate2::bufread::GzDecoder::new(input).take(limit), out),
        // The library also takes a larger window than RFC 7932, and so any browser, allows.
        _ if input.fill_buf()?.first().is_some_and(|byte| byte & 0x7f == 0x11) => {
            Err(io::ErrorKind::InvalidData.into())
        }
        _ => {
            let mut decoder = brotli::Decompressor::new(input, 64 << 10).take(limit);
            // It reports bytes after the stream only when it is read once more.
            Ok(io::copy(&mut decoder, out)? + io::copy(&mut decoder, out)?)
        }
    }
}
