//! A row of the table: a request, and what must be true of its answer.

use std::fmt;

use bytes::Bytes;
use http::Request;

use crate::harness::{Response, request};

#[derive(Default)]
pub struct Case {
    method: &'static str,
    target: String,
    fields: Vec<(String, String)>,
    upload: Bytes,
    status: u16,
    headers: Vec<(&'static str, Option<String>)>,
    body: Option<Vec<u8>>,
}

pub fn get(target: &str) -> Case {
    ask("GET", target)
}

pub fn ask(method: &'static str, target: &str) -> Case {
    Case { method, target: target.to_owned(), ..Case::default() }
}

impl Case {
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.fields.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn uploading(self, length: usize) -> Self {
        Self { upload: vec![b'u'; length].into(), ..self }.with("content-length", &length.to_string())
    }

    pub fn gives(self, status: u16) -> Self {
        Self { status, ..self }
    }

    pub fn serves(self, body: impl AsRef<[u8]>) -> Self {
        self.gives(200).body(body)
    }

    pub fn redirects(self, status: u16, location: &str) -> Self {
        self.gives(status).header("location", location)
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self { body: Some(body.as_ref().to_vec()), ..self }
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, Some(value.to_owned())));
        self
    }

    pub fn lacks(mut self, name: &'static str) -> Self {
        self.headers.push((name, None));
        self
    }

    /// The host, then the target.
    pub fn url(&self) -> String {
        let host = self.fields.iter().find(|(name, _)| name == "host").map_or("localhost", |it| &it.1);
        format!("{host}{}", self.target)
    }

    pub fn request(&self) -> Request<Bytes> {
        let fields = self.fields.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        request(self.method, &self.target, fields).map(|_| self.upload.clone())
    }

    /// Checks the row's own expectations, then those that hold for every answer.
    pub fn check(&self, response: &Response) -> Result<(), String> {
        let require = |holds: bool, what: &str| match holds {
            true => Ok(()),
            false => Err(format!("{what}, but got {} {:?}", response.status, response.headers)),
        };
        require(response.status == self.status, &format!("expected {}", self.status))?;
        for (name, value) in &self.headers {
            require(response.header(name) == value.as_deref(), &format!("expected {name}: {value:?}"))?;
        }
        require(self.body.as_ref().is_none_or(|body| *body == response.body), "expected another body")?;

        let length = response.body.len().to_string();
        if self.method == "HEAD" || matches!(self.status, 204 | 304) {
            require(response.body.is_empty(), "expected no body")?;
        } else {
            require(response.header("content-length") == Some(&length), "expected the body's length")?;
        }
        require(response.header("date").is_some_and(|date| date.ends_with(" GMT")), "expected a date")?;
        require(response.header("content-encoding") != Some("identity"), "expected identity to go unsaid")?;
        require(response.header("x-content-type-options") == Some("nosniff"), "expected security headers")?;
        require(
            self.status < 400 || response.header("cache-control") == Some("no-store"),
            "expected no-store",
        )
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:.60} {:.100}", self.method, self.target, format!("{:?}", self.fields))
    }
}
