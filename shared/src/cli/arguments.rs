//! Typed access to a parsed command line.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use super::{Error, Group, Program, Result, parse_duration};

/// The flags and operands of one call. Where a getter returns one value, the last one given wins.
///
/// Flags are named without their dashes. Asking for one that is not in the table is a bug, and panics.
#[derive(Clone, Debug)]
pub struct Arguments {
    known: Vec<&'static str>,
    pub(super) given: Vec<(&'static str, OsString)>,
    pub(super) operands: Vec<OsString>,
}

impl Arguments {
    pub(super) fn new(program: &Program) -> Self {
        Self {
            known: program.flags().map(|flag| flag.name).collect(),
            given: Vec::new(),
            operands: Vec::new(),
        }
    }

    pub fn operands(&self) -> &[OsString] {
        &self.operands
    }

    pub fn switch(&self, flag: &str) -> bool {
        self.explicit_switch(flag).unwrap_or(false)
    }

    /// Tells `--switch=false` from no flag at all, for a switch whose default depends on something else.
    pub fn explicit_switch(&self, flag: &str) -> Option<bool> {
        self.all(flag).last().map(|value| value == "true")
    }

    /// The last value, as it was given. An empty one unsets the flag, as in `--archive "$UNSET"`.
    pub fn raw(&self, flag: &str) -> Option<&OsStr> {
        self.all(flag).last().filter(|value| !value.is_empty())
    }

    /// Every value of the named flags that is not empty, with its flag, in the order given.
    pub fn each(&self, flags: &[&str]) -> Vec<(&'static str, &OsStr)> {
        flags.iter().for_each(|flag| self.assert_known(flag));
        let wanted = self.given.iter().filter(|(flag, value)| flags.contains(flag) && !value.is_empty());
        wanted.map(|(flag, value)| (*flag, value.as_os_str())).collect()
    }

    /// Internal: every flag of `groups` that was given, with its value, in order.
    #[doc(hidden)]
    pub fn given(&self, groups: &[Group]) -> impl Iterator<Item = (&'static str, &OsStr)> {
        let is_wanted = |name| groups.iter().flat_map(|group| group.flags).any(|flag| flag.name == name);
        self.given.iter().filter(move |it| is_wanted(it.0)).map(|(flag, value)| (*flag, value.as_os_str()))
    }

    pub fn path(&self, flag: &str) -> Option<PathBuf> {
        self.raw(flag).map(PathBuf::from)
    }

    pub fn paths(&self, flag: &str) -> Vec<PathBuf> {
        self.each(&[flag]).into_iter().map(|(_, value)| value.into()).collect()
    }

    /// Parses the last value. The parser's error is shown after the flag and the value.
    pub fn value<T, E: Display>(
        &self,
        flag: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        self.raw(flag).map(|value| convert(flag, value, parse)).transpose()
    }

    /// Parses every value of a flag that repeats.
    pub fn values<T, E: Display>(&self, flag: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Vec<T>> {
        self.each(&[flag]).into_iter().map(|(_, value)| convert(flag, value, &parse)).collect()
    }

    pub fn text(&self, flag: &str) -> Result<Option<String>> {
        self.value(flag, String::from_str)
    }

    pub fn number<T>(&self, flag: &str, range: RangeInclusive<T>) -> Result<Option<T>>
    where
        T: FromStr + PartialOrd + Display,
    {
        self.value(flag, |text| {
            let number = text.parse().ok().filter(|number| range.contains(number));
            number.ok_or_else(|| format!("expected a whole number from {} to {}", range.start(), range.end()))
        })
    }

    pub fn duration(&self, flag: &str) -> Result<Option<Duration>> {
        self.value(flag, parse_duration)
    }

    fn all(&self, flag: &str) -> impl Iterator<Item = &OsStr> {
        self.assert_known(flag);
        let flag = flag.to_owned();
        self.given.iter().filter(move |(name, _)| *name == flag).map(|(_, value)| value.as_os_str())
    }

    fn assert_known(&self, flag: &str) {
        assert!(self.known.contains(&flag), "the flag {flag} is not in the table");
    }
}

fn convert<T, E: Display>(flag: &str, value: &OsStr, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<T> {
    let refuse = |cause: &dyn Display| Error::usage(format_args!("--{flag} '{}': {cause}", value.display()));
    let text = value.to_str().ok_or_else(|| refuse(&"expected UTF-8 text"))?;
    parse(text).map_err(|cause| refuse(&cause))
}
