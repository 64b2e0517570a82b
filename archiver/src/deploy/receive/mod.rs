//! The end of a deploy that runs on the host. It trusts nothing that it is sent.

mod allowed;
mod failure;
mod fetch;
mod history;
mod hosted;
mod list;
mod server;
mod store;
mod turn;

use std::io::{self, Read, Write};
use std::path::Path;
use std::time::Duration;

use shared::cli::{Context, Error, Result};

pub use self::allowed::Allowed;
use self::failure::Failure;
use self::fetch::Fetcher;
use self::history::Release;
use self::hosted::Hosted;
pub(super) use self::server::GRACE;
use self::server::Server;
use self::turn::Turn;
use super::channel::{Inlet, Outlet, violation};
use super::protocol::{Change, Order, Outcome, Reply, Request};
use super::recipe::Recipe;

/// Of a release's message. The rest is dropped.
const MAX_MESSAGE: usize = 2_000;

pub(super) struct Receiver<'a> {
    pub folder: &'a Path,
    pub allowed: &'a Allowed,
    pub inlet: Inlet<'a>,
    pub outlet: Outlet,
    /// How long no server may show itself before there is taken to be none.
    pub grace: Duration,
}

/// Answers one sender without logging to it or waiting for a server, for a fuzzer. True if it did as it was asked.
pub fn receive(
    folder: &Path,
    allowed: &Allowed,
    input: impl Read + Send,
    output: impl Write + Send + 'static,
) -> io::Result<bool> {
    let (inlet, outlet) = (Inlet::new(input)?, Outlet::new(output)?);
    Ok(Receiver { folder, allowed, inlet, outlet, grace: Duration::ZERO }.run())
}

impl Receiver<'_> {
    /// Tells the sender how it ended, and whether that was well.
    pub fn run(&mut self) -> bool {
        let reply = match self.obey() {
            Ok(outcome) => Reply::Done(outcome),
            Err(Failure::Refused(error)) => Reply::Failed(error.to_string()),
            Err(Failure::Lost) => return false,
        };
        self.outlet.send(&reply).is_ok() && matches!(reply, Reply::Done(_))
    }

    fn obey(&mut self) -> Result<Outcome, Failure> {
        let Request::Begin { folder, token, order } = self.inlet.message()? else { Err(violation())? };
        self.check_folder(&folder)?;
        let hosted = |name: &str| Ok::<_, Error>(Hosted::new(self.folder, self.allowed.check(name)?));
        let (site, change) = match order {
            Order::Change { name, change } => (hosted(&name)?, change),
            Order::List { name } => {
                let rows = match name {
                    Some(name) => list::releases(&hosted(&name)?)?,
                    None => list::sites(self.folder, self.allowed)?,
                };
                rows.into_iter().try_for_each(|row| self.outlet.queue(&Reply::Row(row)))?;
                return Ok(Outcome::default());
            }
        };
        let mut turn = Turn::take(site, token)?;
        let outcome = self.change(&mut turn, change);
        turn.finish(matches!(outcome, Err(Failure::Lost)));
        outcome
    }

    /// A forced command overrules the folder that the sender has named, which must not pass in silence.
    fn check_folder(&self, named: &str) -> Result<()> {
        let (own, shown) = (self.folder.canonicalize().ok().filter(|it| it.is_dir()), self.folder.display());
        if own.is_none() {
            Err(Error::failure(format_args!(
                "{shown}: no such folder; name the one that the server has as --sites"
            )))
        } else if !named.is_empty() && Path::new(named).canonicalize().ok() != own {
            Err(Error::failure(format_args!("this key is for {shown}, not for {named}")))
        } else {
            Ok(())
        }
    }

    fn change(&mut self, turn: &mut Turn, change: Change) -> Result<Outcome, Failure> {
        let server = Server::observe(self.folder, self.grace);
        let release = match change {
            Change::Deploy { recipe, running, message } => {
                Some(self.pack(turn, recipe, &running, &message, true)?)
            }
            Change::Rollback { release } => {
                let Release { number, recipe, message, .. } = turn.earlier(release.as_deref())?.clone();
                let message =
                    format!("rollback to {number}{}{message}", if message.is_empty() { "" } else { ": " });
                Some(self.pack(turn, recipe, &[], &message, false)?)
            }
            Change::Remove => {
                self.outlet.send(&Reply::Turn(None))?;
                let Request::Prepare(_) = self.inlet.message()? else { Err(violation())? };
                None
            }
        };
        self.outlet
            .send(&Reply::Ready(release.as_ref().map(|it| (it.recipe.manifest, it.digest.clone()))))?;
        let Request::Switch = self.inlet.message()? else { Err(violation())? };
        Ok(match release {
            Some(release) => turn.publish(release, server)?,
            None => turn.remove(server)?,
        })
    }

    fn pack(
        &mut self,
        turn: &mut Turn,
        recipe: Recipe,
        running: &[String],
        message: &str,
        fetches: bool,
    ) -> Result<Release, Failure> {
        let mut options = turn.options(&recipe, running)?;
        let live = turn.live().filter(|live| live.recipe == recipe);
        self.outlet.send(&Reply::Turn(live.map(|live| live.moment)))?;
        let Request::Prepare(moment) = self.inlet.message()? else { Err(violation())? };
        options.release.moment = Some(moment);
        let manifest = match fetches {
            true => Fetcher::new(turn, self.allowed, &mut self.inlet, &self.outlet).fetch(recipe.manifest)?,
            false => turn.store.manifest(recipe.manifest).context("the sources of that release")?,
        };
        let digest = turn.pack(&options, &manifest)?;
        Ok(turn.history.next(recipe, moment, message.chars().take(MAX_MESSAGE).collect(), digest))
    }
}
