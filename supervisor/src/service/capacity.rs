//! Warns where the kernel gives the server less room than it asks for, which would otherwise show only under load.

use nix::sys::resource::{Resource, getrlimit};
use shared::log;

use crate::options::Options;
use crate::os::sysctl::{self, Setting};

/// Listeners ask for the longest queue that there is. Linux allows this much by default, and the BSDs 128.
const AMPLE_BACKLOG: u64 = 4096;

/// Without `--limit-descriptors` workers ask for the hard limit, which may be infinite.
const AMPLE_DESCRIPTORS: u64 = 65_536;

pub fn warn(options: &Options) {
    if options.is_preview {
        return;
    }
    let hard_limit =
        getrlimit(Resource::RLIMIT_NOFILE).ok().and_then(|(_, hard)| u64::try_from(i128::from(hard)).ok());
    let descriptors = options.workers.descriptors.or(hard_limit.map(|hard| hard.min(AMPLE_DESCRIPTORS)));
    let backlog = (!options.listen.tcp.is_empty()).then_some(AMPLE_BACKLOG);
    let shortfalls = [
        shortfall(
            sysctl::max_backlog(),
            backlog,
            "the queue of new connections, so a burst may be turned away",
        ),
        shortfall(sysctl::max_descriptors(), descriptors, "a worker's descriptors, and so its connections"),
    ];
    shortfalls.iter().flatten().for_each(|message| log::warn!("{message}"));
}

fn shortfall(cap: Option<Setting>, wanted: Option<u64>, what: &str) -> Option<String> {
    let (Setting { name, value }, wanted) = (cap?, wanted?);
    (value < wanted).then(|| format!("{name}={value} caps {what}; raise it with `sysctl {name}={wanted}`"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_cap_below_what_is_wanted_is_named() {
        let warning =
            |value, wanted| shortfall(Some(Setting { name: "kern.maxfiles", value }), wanted, "files");
        let expected = "kern.maxfiles=99 caps files; raise it with `sysctl kern.maxfiles=100`";
        assert_eq!(warning(99, Some(100)).as_deref(), Some(expected));
        assert_eq!((warning(100, Some(100)), warning(0, None)), (None, None));
    }

    #[test]
    fn this_system_tells_its_caps() {
        assert!(sysctl::max_backlog().is_some_and(|cap| cap.value > 0));
        assert!(sysctl::max_descriptors().is_some_and(|cap| cap.value > 0));
    }
}
