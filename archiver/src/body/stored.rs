//! Reads a file's content back out of an archive.

use std::borrow::Cow;
use std::io::{self, ErrorKind, Read};

use sha2::{Digest as _, Sha256};
use shared::archive::{Archive, Body, Digest, Encoding, Schema, Variant, Variants};

use super::content::Content;

/// The bodies of one file in an archive.
#[derive(Clone)]
pub(crate) struct StoredFile<'a> {
    pub archive: &'a Archive,
    pub variants: Variants<'a>,
}

impl<'a> StoredFile<'a> {
    /// The SHA-256 of the content. It reads no body if the content itself is stored under its digest.
    pub fn digest(&self) -> io::Result<Digest> {
        self.digest_by(self.plainest()?)
    }

    /// Whether every body has its digest, and all stand for the same content. It reads and expands them all.
    pub fn is_sound(&self) -> bool {
        let Ok(digest) = self.digest() else { return false };
        let is_right = |variant| self.digest_by(variant).is_ok_and(|it| it == digest);
        self.variants.iter().all(|variant| self.archive.verify_body(variant.body) && is_right(variant))
    }

    fn digest_by(&self, Variant { encoding, body }: Variant) -> io::Result<Digest> {
        if encoding == Encoding::Identity {
            return self.digest_of(body);
        }
        let mut hasher = Sha256::new();
        io::copy(&mut expand(encoding, self.bytes(body)?), &mut hasher)?;
        Ok(hasher.finalize().into())
    }

    /// The content, unless it is longer than `limit`.
    pub fn content(&self, limit: u64) -> io::Result<Cow<'a, [u8]>> {
        let Variant { encoding, body } = self.plainest()?;
        let mut content = Cow::Borrowed(self.bytes(body)?);
        if encoding != Encoding::Identity {
            let mut expanded = Vec::new();
            expand(encoding, &content).take(limit + 1).read_to_end(&mut expanded)?;
            content = expanded.into();
        }
        if content.len() as u64 > limit { Err(ErrorKind::FileTooLarge.into()) } else { Ok(content) }
    }

    /// The SHA-256 of one body as it is sent.
    pub fn digest_of(&self, body: Body) -> io::Result<Digest> {
        let named = self.archive.body_digest(body).filter(|_| self.archive.schema() == Schema::Native);
        match named.and_then(|digits| parse_hex(digits)) {
            Some(digest) => Ok(digest),
            None => Ok(Sha256::digest(self.bytes(body)?).into()),
        }
    }

    /// One body, read from the archive's file. A `digest` that is given is trusted.
    pub fn load(&self, body: Body, digest: Option<Digest>) -> io::Result<Content> {
        Content::from_part(self.archive.file().ok_or(ErrorKind::Unsupported)?, body.span, digest)
    }

    pub fn bytes(&self, body: Body) -> io::Result<&'a [u8]> {
        self.archive.body(body).map_err(|_| io::Error::other("a body lies outside the archive"))
    }

    fn plainest(&self) -> io::Result<Variant> {
        let plainest = self.variants.iter().min_by_key(|variant| variant.encoding);
        plainest.ok_or_else(|| io::Error::other("a file has no body"))
    }
}

/// The size of the body that a browser without a dictionary gets.
pub(crate) fn smallest(variants: &Variants) -> u64 {
    variants.iter().map(|variant| variant.body.span.length).min().unwrap_or(0)
}

/// The content of a body, with its encoding undone.
pub(crate) fn expand(encoding: Encoding, bytes: &[u8]) -> Box<dyn Read + '_> {
    match encoding {
        Encoding::Identity => Box::new(bytes),
        Encoding::Gzip => Box::new(flate2::bufread::GzDecoder::new(bytes)),
        Encoding::Deflate => Box::new(flate2::bufread::ZlibDecoder::new(bytes)),
        Encoding::Brotli => Box::new(brotli::Decompressor::new(bytes, 64 << 10)),
    }
}

fn parse_hex(digits: &[u8]) -> Option<Digest> {
    let mut digest = Digest::default();
    for (byte, pair) in digest.iter_mut().zip(digits.chunks(2)) {
        *byte = u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()?;
    }
    Some(digest)
}
