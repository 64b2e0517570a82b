//! Writes `--help` from the table of flags, and holds the table and the manual together.

use std::collections::BTreeSet;

use super::{Flag, Program};

const WIDTH: usize = 80;
/// Where the description of a flag starts.
const COLUMN: usize = 30;

impl Program {
    pub fn help(&self) -> String {
        let mut help = String::new();
        for (index, usage) in self.usage.iter().enumerate() {
            help += &format!("{} {} {usage}\n", if index == 0 { "Usage:" } else { "      " }, self.name);
        }
        help += &format!("\n{}\n", self.summary.trim_end());
        for group in self.all_groups() {
            help += &format!("\n{}:\n", group.title);
            help.extend(group.flags.iter().map(describe));
        }
        help
    }

    /// For tests: panics unless every flag is in the table once, in `--help`, and in a list of the manual.
    #[track_caller]
    pub fn assert_documented(&self) {
        if let Err(error) = crate::manual::text(self.manual) {
            panic!("{error}");
        }
        let (help, listed) = (self.help(), self.listed_flags());
        let mut seen = BTreeSet::new();
        for flag in self.flags() {
            let name = flag.name;
            assert!(seen.insert(name), "--{name} is in the table twice");
            assert!(!flag.help.is_empty() && help.contains(&describe(flag)), "--help lacks --{name}");
            assert!(listed.contains(name), "the manual of {} lacks `.It Fl -{name}`", self.name);
        }
    }

    /// For tests: [`Self::assert_documented`] for each of `programs`, which between them must also accept
    /// every flag that their manuals list.
    #[track_caller]
    pub fn assert_manuals_match(programs: &[&Program]) {
        let accepted: BTreeSet<_> = programs.iter().flat_map(|it| it.flags()).map(|flag| flag.name).collect();
        for program in programs {
            program.assert_documented();
            for name in program.listed_flags() {
                assert!(
                    accepted.contains(&*name),
                    "the manual of {} lists an unknown --{name}",
                    program.name
                );
            }
        }
    }

    /// The long flags that head a list item, as in `.It Fl h , Fl -help`.
    fn listed_flags(&self) -> BTreeSet<String> {
        let lines = self.manual.iter().flat_map(|page| page.lines());
        let mut names = BTreeSet::new();
        for item in lines.filter_map(|line| line.strip_prefix(".It Fl ")) {
            let item = item.replace("\\-", "-");
            names.extend(item.split(' ').filter_map(|word| word.strip_prefix('-')).map(String::from));
        }
        names
    }
}

fn describe(flag: &Flag) -> String {
    let short = flag.short.map(|letter| format!("-{letter}, ")).unwrap_or_default();
    let value = flag
        .placeholder
        .map(|it| if it == super::OPTIONAL_LIST { it.into() } else { format!(" {it}") })
        .unwrap_or_default();
    let mut text = String::new();
    let mut line = format!("  {short}--{}{value}", flag.name);
    let mut is_full = line.len() + 2 > COLUMN;
    for word in flag.help.split(' ') {
        if is_full || line.len() + 1 + word.len() > WIDTH {
            text += &format!("{}\n", std::mem::take(&mut line));
            is_full = false;
        }
        line = format!("{line:<0$} {word}", COLUMN - 1);
    }
    format!("{text}{line}\n")
}
