//! Reads a command line from left to right, accepting every spelling that Go's `flag` package does.

use std::convert::Infallible;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::{Arguments, Error, Flag, OPTIONAL_LIST, Program, Result};

impl Program {
    /// Checks `words` against the table. Flags and operands may come in any order, until a `--`.
    pub fn parse(&self, words: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Arguments> {
        let mut words = in_order(words.into_iter().map(Into::into).collect());
        let mut arguments = Arguments::new(self);
        let mut last_switch = None;
        while let Some(word) = words.next() {
            if word == "--" {
                return words.try_fold(arguments, |arguments, word| self.add_operand(arguments, word, None));
            }
            let Some((name, attached)) = split_flag(&word) else {
                arguments = self.add_operand(arguments, word, last_switch.take())?;
                continue;
            };
            let flag = self.find(&name)?;
            let value = match (flag.placeholder, attached) {
                (None, attached) => truth(flag, attached)?.into(),
                (Some(OPTIONAL_LIST), _) if truth(flag, attached).is_ok() => truth(flag, attached)?.into(),
                (Some(_), Some(value)) => value.to_owned(),
                // The next word is the value whatever it looks like, so `--compress-level -1` works.
                (Some(placeholder), None) => words.next().ok_or_else(|| {
                    Error::usage(format_args!("--{0} needs a value, as in --{0} {placeholder}", flag.name))
                })?,
            };
            last_switch = flag.placeholder.is_none().then_some(flag.name);
            arguments.given.push((flag.name, value));
        }
        Ok(arguments)
    }

    fn find(&self, name: &str) -> Result<&'static Flag> {
        self.flags().find(|flag| flag.name == name || flag.short == Some(name)).ok_or_else(|| {
            let dashes = if name.chars().count() == 1 { "-" } else { "--" };
            Error::usage(match nearest(name, self.flags().map(|flag| flag.name)) {
                Some(known) => format!("unknown flag {dashes}{name}; did you mean --{known}?"),
                None => format!("unknown flag {dashes}{name}; see --help"),
            })
        })
    }

    fn add_operand(
        &self,
        mut arguments: Arguments,
        word: OsString,
        after: Option<&str>,
    ) -> Result<Arguments> {
        if arguments.operands.len() < self.operands {
            arguments.operands.push(word);
            return Ok(arguments);
        }
        let word = word.display();
        Err(Error::usage(match after {
            Some(switch) if matches!(&*word.to_string(), "true" | "false") => {
                format!("unexpected argument '{word}'; write --{switch}={word}")
            }
            _ => format!("unexpected argument '{word}'; see --help"),
        }))
    }
}

/// Finds the known word that `typed` is most likely a slip for, if any is close.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    known
        .into_iter()
        .map(|word| (strsim::damerau_levenshtein(&typed, word), word))
        .filter(|&(distance, word)| {
            distance <= word.len().div_ceil(3) || (typed.len() >= 3 && word.contains(&typed))
        })
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, word)| word)
}

/// Yields the words one by one. Looking them up by key instead would mistake a value for a flag, lose the
/// order between flags, and refuse `--flag=PATH` for a path that is not UTF-8.
fn in_order(mut words: Vec<OsString>) -> impl Iterator<Item = OsString> {
    if let [only] = words.as_mut_slice()
        && only == "version"
    {
        *only = "--version".into();
    }
    let mut words = pico_args::Arguments::from_vec(words);
    std::iter::from_fn(move || {
        words.opt_free_from_os_str(|word| Ok::<_, Infallible>(word.to_owned())).ok()?
    })
}

/// Splits `--name=value`, `-name=value`, `--name` or `-name`. A lone dash is an operand.
fn split_flag(word: &OsStr) -> Option<(String, Option<&OsStr>)> {
    let flag = word.as_bytes().strip_prefix(b"-").filter(|rest| !rest.is_empty())?;
    let mut parts = flag.strip_prefix(b"-").unwrap_or(flag).splitn(2, |&byte| byte == b'=');
    Some((String::from_utf8_lossy(parts.next()?).into_owned(), parts.next().map(OsStr::from_bytes)))
}

fn truth(flag: &Flag, attached: Option<&OsStr>) -> Result<&'static str> {
    match attached.map(OsStr::to_string_lossy).as_deref() {
        None | Some("1" | "t" | "T" | "true" | "True" | "TRUE") => Ok("true"),
        Some("0" | "f" | "F" | "false" | "False" | "FALSE") => Ok("false"),
        Some(other) => Err(Error::usage(format_args!("--{} '{other}': expected true or false", flag.name))),
    }
}
