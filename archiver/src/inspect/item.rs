//! One view of all that can answer a request, whether it is stored under a key or in a tree.

use std::fmt::{self, Display};
use std::io::Read;

use serde_json::{Value, json};
use shared::archive::{Action, Archive, Damaged, Encoding, Entry, Error, Rule, Tier, Variant, dcz};
use shared::headers::Block;
use shared::pattern::Piece;
use shared::url;

use crate::body::digests::hex;
use crate::body::stored::{self, StoredFile};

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
    pub deltas: Vec<Delta<'a>>,
    pub file: Option<StoredFile<'a>>,
    /// For a file that only earlier releases had, how many releases ago that was.
    pub kept: Option<u32>,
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

/// A body in `dcz`.
#[derive(PartialEq)]
pub(super) struct Delta<'a> {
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
    let history = archive.history();
    entries.chain(rules).map(move |found| {
        let (path, kind, action) = found?;
        let kept =
            history.as_ref().map_err(|&damaged| damaged)?.kept.get(path).filter(|_| kind == Kind::File);
        Ok(Item { kept: kept.copied(), ..Item::new(archive, path, kind, &action)? })
    })
}

impl<'a> Item<'a> {
    fn new(archive: &'a Archive, path: &'a [u8], kind: Kind, action: &Action<'a>) -> Result<Self, Damaged> {
        let (target, variants) = match action {
            Action::Serve { variants, .. } => (None, Some(variants)),
            Action::Redirect { target, .. } => (Some(spell(target, url::encode_url)), None),
            Action::Rewrite { target, .. } => (Some(spell(target, url::encode_path)), None),
        };
        let digest = |body| archive.body_digest(body).map(|it| &it[..]);
        let bodies = variants.iter().flat_map(|it| it.iter()).map(|Variant { encoding, body }| {
            Ok(Body { encoding, bytes: archive.body(body)?, digest: digest(body) })
        });
        let deltas = variants.iter().flat_map(|it| it.deltas());
        let deltas = deltas.map(|body| Ok(Delta { bytes: archive.body(body)?, digest: digest(body) }));
        let mut bodies: Vec<_> = bodies.collect::<Result<_, _>>()?;
        bodies.sort_by_key(|body| body.encoding);
        Ok(Self {
            path,
            kind,
            status: action.status(),
            headers: archive.headers(action.headers())?,
            target,
            bodies,
            deltas: deltas.collect::<Result<_, _>>()?,
            file: variants.map(|variants| StoredFile { archive, variants: variants.clone() }),
            kept: None,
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
        let deltas = self.deltas.iter().map(|delta| {
            let (digest, dictionary) = (delta.digest.map(String::from_utf8_lossy), dcz::dictionary(delta.bytes).map(|it| hex(it)));
            json!({ "encoding": dcz::TOKEN, "size": delta.bytes.len(), "digest": digest, "dictionary": dictionary })
        });
        let mut item = json!({
            "path": self.url(),
            "kind": self.kind.name(),
            "status": self.status,
            "headers": headers.iter().collect::<Vec<_>>(),
            "target": self.target,
            "bodies": bodies.chain(deltas).collect::<Vec<_>>(),
        });
        if let Some(age) = self.kept {
            item["kept"] = age.into();
        }
        item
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
        let bodies = self.bodies.iter().map(|it| format!("{}={}", it.encoding.token(), it.bytes.len()));
        let deltas = self.deltas.iter().map(|it| format!("{}={}", dcz::TOKEN, it.bytes.len()));
        let sizes: Vec<_> = bodies.chain(deltas).chain(self.kept.map(|age| format!("kept={age}"))).collect();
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
        stored::expand(self.encoding, self.bytes)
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
