//! Internal: what a server and a deploy agree on about the folder of `--sites`.
//!
//! The server is root and may be unable to write there, so it makes nothing in the folder. It holds a shared `flock` on
//! [`STATE`] to show that it runs. To ask about a site, a deploy makes a FIFO, to which the server writes a [`Status`].

use std::fmt::{self, Display};

/// The folder in which deploys keep their sources and history.
pub const STATE: &str = ".kawipiko";

/// A write of this size to a FIFO is never split.
const MAX_LINE: usize = 512;

/// How all workers answer for one name.
#[derive(Clone, Debug, PartialEq)]
pub enum Status {
    Serving {
        digest: String,
        url: String,
    },
    /// Why the file that now has the name is not served.
    Refused(String),
    Absent,
}

/// In lower case. It may start with `*.`.
pub fn parse_host(text: &[u8]) -> Option<String> {
    let host = str::from_utf8(text.strip_suffix(b".").unwrap_or(text)).ok()?.to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    host.strip_prefix("*.").unwrap_or(&host).split('.').all(is_label).then_some(host)
}

/// The host that a file of this name serves.
pub fn host_of(name: &[u8]) -> Option<String> {
    parse_host(name.strip_suffix(b".cdb")?)
}

/// The name of the FIFO that asks about `host`.
pub fn question(host: &str) -> String {
    format!(".{host}.ask")
}

/// The host that a FIFO of this name asks about.
pub fn subject_of(name: &[u8]) -> Option<String> {
    parse_host(name.strip_prefix(b".")?.strip_suffix(b".ask")?)
}

impl Status {
    pub fn parse(line: &str) -> Option<Self> {
        Some(match line.split_once(' ').unwrap_or((line, "")) {
            ("serving", rest) => {
                let (digest, url) = rest.split_once(' ')?;
                Self::Serving { digest: digest.into(), url: url.into() }
            }
            ("refused", cause) => Self::Refused(cause.into()),
            ("absent", _) => Self::Absent,
            _ => return None,
        })
    }
}

/// One line, with its end.
impl Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut line = match self {
            Self::Serving { digest, url } => format!("serving {digest} {url}"),
            Self::Refused(cause) => format!("refused {cause}"),
            Self::Absent => "absent".into(),
        };
        while line.len() >= MAX_LINE {
            line.pop();
        }
        writeln!(formatter, "{}", line.replace(char::is_control, " "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_cause_is_one_short_line_that_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let cause: String = (0..random.usize(..400)).map(|_| random.char('\0'..'\u{900}')).collect();
            let line = Status::Refused(cause).to_string();
            assert!(line.len() <= MAX_LINE && line.find('\n') == Some(line.len() - 1));
            assert_eq!(Status::parse(&line[..line.len() - 1]).unwrap().to_string(), line);
        }
    }
}
