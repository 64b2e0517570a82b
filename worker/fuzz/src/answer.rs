//! A response as other people's parsers read it, and what must hold for any.

use worker::Handler;

use crate::{Fields, Question, value_of};

/// The status is the first field, and names are in lower case.
#[derive(Debug, Default, PartialEq)]
pub struct Answer {
    pub fields: Fields,
    pub body: Vec<u8>,
}

impl Answer {
    /// What the handler says to `question` when it is asked directly.
    pub fn to(question: &Question, handler: &mut Handler) -> Self {
        Self::read(question, question.ask(handler))
    }

    /// From what [`Question::ask`] gave for HTTP/1.1.
    pub fn read(question: &Question, (mut head, body): (Vec<u8>, Vec<u8>)) -> Self {
        head.extend(b"\r\n");
        let mut rest = &head[..];
        let answer = Self { body, ..Self::take_head(&mut rest) };
        assert!(rest.is_empty(), "a head has ended early");
        if !matches!(answer.status(), 204 | 304) && question.get(":method") != Some(b"HEAD") {
            assert_eq!(answer.length(), answer.body.len());
        }
        answer
    }

    /// Takes an HTTP/1.1 head off the front of `bytes`.
    pub fn take_head(bytes: &mut &[u8]) -> Self {
        let lines = bytes.split(|&byte| byte == b'\n').take_while(|line| line != b"\r").count();
        let mut headers = vec![httparse::EMPTY_HEADER; lines];
        let mut head = httparse::Response::new(&mut headers);
        *bytes = &bytes[head.parse(bytes).unwrap().unwrap()..];
        let mut fields = vec![(":status".into(), head.code.unwrap().to_string().into())];
        fields.extend(head.headers.iter().map(|it| (it.name.to_ascii_lowercase().into(), it.value.into())));
        let answer = Self { fields, body: Vec::new() };
        answer.check_fields();
        answer
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        value_of(&self.fields, name).map(|value| str::from_utf8(value).unwrap())
    }

    pub fn status(&self) -> u16 {
        self.get(":status").unwrap().parse().unwrap()
    }

    /// Of the body that a GET gets.
    pub fn length(&self) -> usize {
        if matches!(self.status(), 204 | 304) {
            0
        } else {
            self.get("content-length").unwrap().parse().unwrap()
        }
    }

    /// Checks an answer that came through HTTP/2 or HTTP/3, which alone know of two limits.
    pub fn assert_answers(self, question: &Question, handler: &mut Handler) {
        // As in the parser of HTTP/1.1, a head that is too large is blamed on its target before all else.
        let weight: usize = question.0.iter().map(|(name, value)| name.len() + value.len() + 32).sum();
        let is_too_large = weight > 32 << 10 || question.0.len() > 128;
        let has_long_target =
            question.0.iter().any(|(name, value)| name == b":path" && value.len() > 8 << 10);
        let is_blamed = self.status() == 414 && is_too_large && has_long_target;
        if !is_blamed && !matches!(self.status(), 413 | 431) {
            assert_eq!(self.undated(), Self::to(question, handler).undated());
        }
    }

    pub fn undated(mut self) -> Self {
        self.fields.retain(|(name, _)| name != b"date");
        self
    }

    fn check_fields(&self) {
        for (_, value) in &self.fields {
            assert!(!value.iter().any(u8::is_ascii_control), "{}", value.escape_ascii());
        }
        for name in ["content-length", "content-encoding", "content-range", "date", "etag", "location"] {
            assert!(self.fields.iter().filter(|(known, _)| known == name.as_bytes()).count() <= 1, "{name}");
        }
        assert_ne!(self.status(), 500);
        assert_eq!(self.get("location").is_some(), matches!(self.status(), 301..=303 | 307 | 308));
        let location = self.get("location").unwrap_or_default();
        assert!(location.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\'), "{location}");
        if self.status() >= 400 {
            assert_eq!(self.get("cache-control"), Some("no-store"));
        }
    }
}
