//! Where a site goes: a folder on this machine, or one that ssh reaches.

use std::env;
use std::fmt::{self, Display};
use std::process::Command;
use std::str::FromStr;

/// They sort by host first, so that two users lock the same hosts in the same order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Target {
    host: Option<String>,
    /// It may be empty for a host whose key has a forced command.
    pub folder: String,
    user: Option<String>,
}

impl Target {
    pub fn is_local(&self) -> bool {
        self.host.is_none()
    }

    /// What starts its receiver.
    pub fn command(&self) -> Command {
        let Some(host) = &self.host else {
            let own = env::current_exe().map(Into::into).ok().or_else(|| env::args_os().next());
            let mut command = Command::new(own.unwrap_or_default());
            command.args(["receive", "--", &self.folder]);
            return command;
        };
        let mut command = Command::new("ssh");
        if let Some(mut script) = env::var_os("KAWIPIKO_SSH").filter(|it| !it.is_empty()) {
            script.push(r#" "$@""#);
            command = Command::new("sh");
            command.arg("-c").arg(script).arg("KAWIPIKO_SSH");
        }
        command.arg(self.user.as_ref().map_or_else(|| host.clone(), |user| format!("{user}@{host}")));
        // The host's shell reads this.
        command.arg(format!("kawipiko receive -- '{}'", self.folder.replace('\'', r"'\''")));
        command
    }
}

/// As for scp, a colon before any slash ends a host's name.
impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected [user@]host:DIR, or a local DIR";
        let start = text.split('/').next().unwrap_or_default();
        let Some(colon) = start.find("]:").map(|at| at + 1).or_else(|| start.find(':')) else {
            return Ok(Self { host: None, folder: text.into(), user: None });
        };
        let (authority, folder) = (&text[..colon], &text[colon + 1..]);
        let (user, host) =
            authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host));
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        // ssh would take it for a flag.
        if user.into_iter().chain([host]).any(|part| part.is_empty() || part.starts_with('-'))
            || folder.starts_with("//")
        {
            return Err(EXPECTED);
        }
        // The receiver starts in the user's home.
        let folder = folder
            .strip_prefix('~')
            .filter(|rest| matches!(rest.as_bytes(), [] | [b'/', ..]))
            .map_or(folder.into(), |rest| format!(".{rest}"));
        Ok(Self { host: Some(host.into()), folder, user: user.map(Into::into) })
    }
}

impl Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.host.iter().try_for_each(|host| write!(formatter, "{host}:"))?;
        formatter.write_str(&self.folder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_read_as_scp_reads_it() {
        let parse = |text: &str| {
            text.parse()
                .map(|it: Target| [it.user.unwrap_or_default(), it.host.unwrap_or_default(), it.folder])
        };
        for (text, parts) in [
            ("sites", ["", "", "sites"]),
            ("./a:b", ["", "", "./a:b"]),
            ("host:", ["", "host", ""]),
            ("me@a.b@host:/a:b@c", ["me@a.b", "host", "/a:b@c"]),
            ("me@[::1]:~/a", ["me", "::1", "./a"]),
            ("host:~a", ["", "host", "~a"]),
        ] {
            assert_eq!(parse(text).unwrap(), parts);
        }
        ["-oProxyCommand=x:a", "-a@b:c", ":a", "@a:b", "ssh://host/a"]
            .iter()
            .for_each(|text| assert!(parse(text).is_err()));
    }

    #[test]
    fn no_folder_is_anything_but_one_word_to_the_shell() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..30 {
            let folder: String = (0..12)
                .filter_map(|_| random.choice("a'\"\\$`;() \n*é".chars().collect::<Vec<_>>()))
                .collect();
            let command = format!("host:{folder}").parse::<Target>().unwrap().command();
            let script = format!(
                "kawipiko() {{ printf %s \"$3\"; }}; {}",
                command.get_args().last().unwrap().display()
            );
            assert_eq!(Command::new("sh").args(["-c", &script]).output().unwrap().stdout, folder.as_bytes());
        }
    }
}
