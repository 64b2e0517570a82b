//! One view of all that can answer a request, whether it is stored under a key or in a tree.

use std::fmt::{self, Display};
use std::io::Read;

use serde_json::{Value, json};
use shared::archive::{Action, Archive, Damaged, Encoding, Entry, Error, Rule, Tier, Variant};
use shared::headers::Block;
use shared::pattern::Piece;
use shared::url;

pub(super) struct Item<'a> {
    /// Decoded. For a rule in a tree, the pattern.
    pub path: &'a [u8],
    pub kind: Kind,
    pub status: u16,
    pub headers: Block<'a>,
    /// Percent-encoded, with `$1` and so on for captures.
    pub target: Option<String>,
    /// The identity body first, if there is one.
    pub bodies: Vec<Body<'a>>,
}

/// In the order in which the server tries them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Host,
    Forced,
    File,
    Rule,
    Listing,
    Pattern,
}

pub(super) struct Body<'a> {
    pub encoding: Encoding,
    pub bytes: &'a [u8],
    /// In hex.
    digest: Option<&'a [u8]>,
}

/// The entries in the order written, then each tree in the order tried.
pub(super) fn items(archive: &Archive) -> impl Iterator<Item = Result<Item<'_>, Error>> {
    let entries = archive.entries().filter_map(|entry| match entry {
        Ok((path, Entry::File(action))) => Some(Ok((path, Kind::File, action))),
        Ok((path, Entry::Rule(action))) => Some(Ok((path, Kind::Rule, action))),
        Ok((path, Entry::Listing(action))) => Some(Ok((path, Kind::Listing, action))),
        Ok((_, Entry::Marker)) => None,
        Err(error) => Some(Err(error)),
    });
    let tiers = [(Tier::Host, Kind::Host), (Tier::Forced, Kind::Forced), (Tier::Pattern, Kind::Pattern)];
    let rules = tiers.into_iter().flat_map(|(tier, kind)| {
        let decode =
            move |value| Rule::decode(value).map(|it| (it.source, kind, it.action)).ok_or(Damaged.into());
        archive.rules(tier).values().map(decode)
    });
    entries
        .chain(rules)
        .map(|found| found.and_then(|(path, kind, action)| Ok(Item::new(archive, path, kind, &action)?)))
}

impl<'a> Item<'a> {
    fn new(archive: &'a Archive, path: &'a [u8], kind: Kind, action: &Action) -> Result<Self, Damaged> {
        let locate = |Variant { encoding, body }| {
            Ok(Body {
                encoding,
                bytes: archive.body(body)?,
                digest: archive.body_digest(body).map(|it| &it[..]),
            })
        };
        let (target, mut bodies): (_, Vec<Body>) = match action {
            Action::Serve { variants, .. } => (None, variants.iter().map(locate).collect::<Result<_, _>>()?),
            Action::Redirect { target, .. } => (Some(spell(target, url::encode_url)), Vec::new()),
            Action::Rewrite { target, .. } => (Some(spell(target, url::encode_path)), Vec::new()),
        };
        bodies.sort_by_key(|body| body.encoding);
        Ok(Self {
            path,
            kind,
            status: action.status(),
            headers: archive.headers(action.headers())?,
            target,
            bodies,
        })
    }

    /// The path as a URL spells it, which is safe to print.
    pub fn url(&self) -> String {
        let mut url = Vec::new();
        url::encode_path(self.path, &mut url);
        String::from_utf8_lossy(&url).into_owned()
    }

    pub fn to_json(&self) -> Value {
        let headers = self.headers.decode();
        let bodies = self.bodies.iter().map(|body| {
            let digest = body.digest.map(String::from_utf8_lossy);
            json!({ "encoding": body.encoding.token(), "size": body.bytes.len(), "digest": digest })
        });
        json!({
            "path": self.url(),
            "kind": self.kind.name(),
            "status": self.status,
            "headers": headers.iter().collect::<Vec<_>>(),
            "target": self.target,
            "bodies": bodies.collect::<Vec<_>>(),
        })
    }
}

/// Five fields with tabs between: path, kind, status, then type and sizes, or an arrow and the target.
impl Display for Item<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}\t{}\t{}\t", self.url(), self.kind.name(), self.status)?;
        if let Some(target) = &self.target {
            return write!(formatter, "->\t{target}");
        }
        let headers = self.headers.decode();
        let sizes: Vec<_> =
            self.bodies.iter().map(|it| format!("{}={}", it.encoding.token(), it.bytes.len())).collect();
        let media_type = headers.get("Content-Type").unwrap_or("-").replace(char::is_control, "?");
        write!(formatter, "{media_type}\t{}", sizes.join(" "))
    }
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Host => "host",
            Self::Forced => "forced",
            Self::File => "file",
            Self::Rule => "rule",
            Self::Listing => "listing",
            Self::Pattern => "pattern",
        }
    }
}

impl Body<'_> {
    /// The content, with its encoding undone.
    pub fn expanded(&self) -> Box<dyn Read + '_> {
        match self.encoding {
            Encoding::Identity => Box::new(self.bytes),
            Encoding::Gzip => Box::new(flate2::bufread::GzDecoder::new(self.bytes)),
            Encoding::Deflate => Box::new(flate2::bufread::ZlibDecoder::new(self.bytes)),
            Encoding::Brotli => Box::new(brotli::Decompressor::new(self.bytes, 64 << 10)),
        }
    }
}

fn spell(target: &[u8], encode: fn(&[u8], &mut Vec<u8>)) -> String {
    let mut text = Vec::new();
    for piece in Piece::decode(target) {
        match piece {
            Piece::Literal(literal) => encode(literal, &mut text),
            Piece::Capture(number) => text.extend(format!("${}", u16::from(number) + 1).bytes()),
        }
    }
    String::from_utf8_lossy(&text).into_owned()
}
