//! The end of a deploy that the user runs. It keeps no state, and has all hosts pack before any switches.

pub(super) mod host;
pub(super) mod table;
pub(super) mod target;
pub(super) mod upload;

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::process::ExitCode;
use std::thread;

use shared::cli::{self, Error, Result};
use shared::log;

use self::host::Host;
use self::upload::Upload;
use super::protocol::{Change, Order};
use crate::release::dates::Moment;
use crate::report::printable;

/// The work is done, but no server uses a target's folder.
const UNSERVED: u8 = 3;

/// Makes the change on all `hosts`, and prints the site's URL.
pub(super) fn change(
    mut hosts: Vec<Host>,
    name: String,
    change: Change,
    upload: Option<&Upload>,
) -> Result<ExitCode> {
    let (now, token, order) =
        (Moment::now()?, RandomState::new().hash_one(0), Order::Change { name, change });
    let is_alone = hosts.len() == 1;
    let none_switched = |error| match is_alone {
        true => error,
        false => Error::failure(format_args!("{error}; no target has switched")),
    };
    let turns = hosts.iter_mut().map(|host| host.begin(token, &order)).collect::<Result<Vec<_>>>();
    let moment = turns.map_err(none_switched)?.into_iter().flatten().next().unwrap_or(now);
    let ready = on_all(&mut hosts, |host| host.prepare(moment, upload)).map_err(none_switched)?;
    let (manifests, digests): (Vec<_>, BTreeSet<_>) = ready.into_iter().flatten().unzip();
    if manifests.iter().any(|manifest| *manifest != manifests[0]) {
        return Err(none_switched(Error::failure(
            "that is another release on each target; name it by its digest",
        )));
    }
    if digests.len() > 1 {
        log::warn!(
            "the targets have the same files, but their archives differ, as their programs or histories do"
        );
    }
    let outcomes = on_all(&mut hosts, Host::switch).map_err(|error| match is_alone {
        true => error,
        false => Error::failure(format_args!("{error}; other targets may have switched, so run this again")),
    })?;
    let urls: BTreeSet<_> = outcomes.iter().filter_map(|outcome| outcome.url.as_deref()).collect();
    cli::print(urls.into_iter().map(|url| printable(url) + "\n").collect::<String>())?;
    Ok(if outcomes.iter().any(|outcome| outcome.is_unserved) { UNSERVED.into() } else { ExitCode::SUCCESS })
}

/// At once. It gives the first failure, and logs the others.
fn on_all<T: Send>(hosts: &mut [Host], step: impl Fn(&mut Host) -> Result<T> + Sync) -> Result<Vec<T>> {
    let outcomes: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = hosts.iter_mut().map(|host| scope.spawn(|| step(host))).collect();
        threads
            .into_iter()
            .map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    let failures: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).collect();
    failures.iter().skip(1).for_each(|error| log::error!("{error}"));
    outcomes.into_iter().collect()
}
