//! A request in no particular protocol.

use arbitrary::{Arbitrary, Result, Unstructured};
use shared::fields::Http1;
use worker::{Field, Handler, Request, Version};

use crate::site::{PAGE_TAG, PATHS, PEER};
use crate::text::{expand, snippet};
use crate::{Fields, value_of};

const IN_PATH: &str =
    "/|/|//|.|..|/../|%2e|%2F|%5C|\\|%0d%0a|%00|%25|%|?|#|&|=|a|page|.html|é|e\u{301}|b.test";
const IN_HOST: &str = "a.test|old.test|old.example|A.TEST|.|:443|:|[::1]|@|/";
const IN_CODINGS: &str = "gzip|br|identity|*|x-gzip|deflate|,|, |;q=0|;q=0.5|;q=1|;q=0.001|;|GZIP";
const IN_RANGE: &str =
    "bytes=|bytes=0-|bytes=-|bytes=0-0,|2-9,|500-2999,|,-1|-|,|0|1|9|2999|3000|69999|18446744073709551616";

/// As HTTP/2 and HTTP/3 have it, with pseudo-fields.
#[derive(Clone, Debug)]
pub struct Question(pub Fields);

impl Question {
    pub fn new(method: &[u8], host: &[u8], target: &[u8]) -> Self {
        let fields = [(":method", method), (":scheme", b"https"), (":authority", host), (":path", target)];
        Self(fields.map(|(name, value)| (name.into(), value.into())).into())
    }

    pub fn get(&self, name: &str) -> Option<&[u8]> {
        value_of(&self.0, name)
    }

    /// The HTTP/1.1 head and the body of the answer, with no protocol in between.
    pub fn ask(&self, handler: &mut Handler) -> (Vec<u8>, Vec<u8>) {
        let mut request = Request::new(Version::Http11);
        for (name, value) in &self.0 {
            match (&name[..], Field::named(name)) {
                (b":method", _) => request.method = value,
                (b":path", _) => request.target = value,
                (b":authority" | b"host", _) => request.set(Field::Host, value),
                (_, Some(field)) => request.add(field, value),
                _ => {}
            }
        }
        let mut head = Vec::new();
        let mut body = handler.handle(&mut Http1, &request, &PEER, &mut head).unwrap().body;
        let pieces = std::iter::from_fn(|| (!body.is_empty()).then(|| body.take(usize::MAX)));
        (head, pieces.collect::<Vec<_>>().concat())
    }
}

impl Arbitrary<'_> for Question {
    fn arbitrary(input: &mut Unstructured) -> Result<Self> {
        let method = input.choose(&["GET", "GET", "GET", "GET", "HEAD", "OPTIONS", "POST", "CONNECT"])?;
        let host = if input.arbitrary()? { expand(snippet(input)?, IN_HOST) } else { b"a.test".into() };
        let mut target = input.choose(&PATHS)?.as_bytes().to_vec();
        if input.arbitrary()? {
            target.extend(expand(snippet(input)?, IN_PATH));
        }
        let mut question = Self::new(method.as_bytes(), &host, &target);
        let in_condition = format!("{0}|W/{0}|*|\"x\"|,| |\"", *PAGE_TAG);
        for _ in 0..input.int_in_range(0..=4)? {
            let (name, words) = *input.choose(&[
                ("accept-encoding", IN_CODINGS),
                ("range", IN_RANGE),
                ("if-range", &in_condition),
                ("if-match", &in_condition),
                ("if-none-match", &in_condition),
                ("host", IN_HOST),
                ("content-length", "0|1|5|16384|16385"),
                ("expect", "100-continue"),
                ("te", "trailers"),
                ("cookie", "a=b"),
                ("x-other", "a| "),
            ])?;
            question.0.push((name.into(), expand(snippet(input)?, words)));
        }
        Ok(question)
    }
}
