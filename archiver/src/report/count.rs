//! Numbers as a person reads them.

use std::fmt::{self, Display};

use indicatif::HumanCount;

/// A number with its noun, which takes an `s` in the plural.
pub(crate) struct Count(pub u64, pub &'static str);

/// A number of files and their size.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Amount {
    pub files: u64,
    pub bytes: u64,
}

impl Display for Count {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} {}{}", HumanCount(self.0), self.1, if self.0 == 1 { "" } else { "s" })
    }
}

impl Amount {
    pub fn add(&mut self, file_size: u64) {
        self.files += 1;
        self.bytes = self.bytes.saturating_add(file_size);
    }
}

/// The first few of `paths`, and how many more there are.
pub(crate) fn name_some(paths: &[Vec<u8>]) -> String {
    const NAMED: usize = 10;
    let names: Vec<_> = paths.iter().take(NAMED).map(|path| String::from_utf8_lossy(path)).collect();
    match paths.len() - names.len() {
        0 => names.join(", "),
        more => format!("{} and {} more", names.join(", "), HumanCount(more as u64)),
    }
}
