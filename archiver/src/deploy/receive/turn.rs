//! All that changes a site on the host, done under its lock. A kill at any point leaves the old release or the new.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, PermissionsExt};

use shared::archive::read_digest;
use shared::cli::{Context, Error, Result};
use shared::log;
use shared::sites::{STATE, Status};

use super::history::{History, Release};
use super::hosted::{HISTORY, Hosted, SOURCES};
use super::server::Server;
use super::store::Store;
use crate::deploy::manifest::{Blob, Manifest};
use crate::deploy::protocol::Outcome;
use crate::deploy::recipe::Recipe;
use crate::dialect::Config;
use crate::options::Options;
use crate::pack::pack_from;
use crate::report::summary::Summary;
use crate::survey::Survey;
use crate::write::{output, turn};

const LOCK: &str = "lock";

/// A second name for the archive that is being replaced, until the server has taken the new one.
const REPLACED: &str = "replaced.cdb";

pub(super) struct Turn {
    pub site: Hosted,
    pub store: Store,
    pub history: History,
    /// The turn before may have left content that no release uses.
    pub was_cut_short: bool,
    /// It holds the sender's token until the turn has been tidied after.
    lock: File,
}

impl Turn {
    /// Waits for any other deploy of the site.
    pub fn take(site: Hosted, token: u64) -> Result<Self> {
        let lock = lock(&site, token).context(site.state.display())?;
        let was_cut_short = lock.metadata().is_ok_and(|it| it.len() > 0);
        // A full disk must not stop a removal.
        let _ = lock.write_all_at(&token.to_be_bytes(), 0);
        let (history, is_amended) = site.history()?;
        if is_amended {
            history.save(&site.state.join(HISTORY))?;
        }
        let turn = Self { store: site.store(), site, history, was_cut_short, lock };
        turn.remove_all_but(&[LOCK, HISTORY, SOURCES]).context(turn.site.state.display())?;
        Ok(turn)
    }

    pub fn live(&self) -> Option<&Release> {
        self.history.position(self.site.live_digest().as_deref()).map(|at| &self.history.0[at])
    }

    /// The release with this number or digest, or else the one before the live one.
    pub fn earlier(&self, named: Option<&str>) -> Result<&Release> {
        let (name, mut releases) = (&self.site.name, self.history.0.iter().rev());
        if self.history.0.is_empty() && !self.site.archive().exists() {
            return Err(Error::failure(format_args!("there is no site {name}")));
        }
        let Some(named) = named else {
            let live = self.live().map_or(u64::MAX, |live| live.number);
            let found = releases.find(|release| release.number < live);
            return found.ok_or_else(|| Error::failure(format_args!("{name} has no earlier release")));
        };
        let is_named = |it: &&Release| {
            named.parse() == Ok(it.number) || named.len() >= 8 && it.digest.starts_with(named)
        };
        releases.find(is_named).ok_or_else(|| {
            Error::failure(format_args!(
                "{name} has no release {named}; kawipiko releases lists those that are kept"
            ))
        })
    }

    pub fn options(&self, recipe: &Recipe, running: &[String]) -> Result<Options> {
        let (site, archive) = (&self.site, self.site.archive());
        let name = &site.name;
        let obstacle = match fs::symlink_metadata(&archive) {
            Ok(it) if it.is_symlink() => Some(format!(
                "{name} is a link, and so a further name for another site; deploy that one, or remove {name} first"
            )),
            Ok(it) if !it.is_file() => {
                Some(format!("{} is not a file; take it away first", archive.display()))
            }
            Ok(_) if recipe.is_preview && self.history.0.last().is_some_and(|it| !it.recipe.is_preview) => {
                Some(format!(
                    "{name} is no preview, and would lose its releases; use another name, or remove {name} first"
                ))
            }
            _ => None,
        };
        obstacle.map_or(Ok(()), |it| Err(Error::failure(it)))?;
        fs::create_dir_all(&self.store.folder).context(self.store.folder.display())?;
        let mut options = recipe.options(running, &site.state, &site.staged(self.history.next_number()))?;
        options.release.previous = Some(archive).filter(|it| it.exists());
        options.compress_cache = Some(site.folder.join(STATE).join("cache"));
        Ok(options)
    }

    /// Gives the digest of the new archive.
    pub fn pack(&self, options: &Options, manifest: &Manifest) -> Result<String> {
        let load = |blob| {
            Config::load(&self.store.location(&blob)).map(|it| Config { name: "netlify.toml".into(), ..it })
        };
        let survey = || {
            let config = manifest.config.map(load).transpose()?;
            Ok(Survey {
                inventory: manifest.inventory(|blob| self.store.location(blob)),
                config,
                omitted: None,
            })
        };
        let summary = pack_from(options, |_, _| survey()).map_err(|error| {
            match self.store.discard_damaged(manifest.entries().map(|(.., blob)| blob)) {
                true => Error::failure(format_args!(
                    "{error}; the host has dropped its damaged copies, so deploy again"
                )),
                false => error,
            }
        })?;
        // What the cache has saved would tell one key of another's content.
        Summary { archive: format!("{}.cdb", self.site.name).into(), cached: 0, ..summary }.log();
        let staged = File::open(&options.archive).and_then(|staged| {
            output::inherit_access(&staged, &self.site.archive())?;
            read_digest(&staged)?.ok_or(ErrorKind::InvalidData.into())
        });
        staged.context(options.archive.display())
    }

    /// Puts the new archive in place. If the server refuses it, the old one is put back.
    pub fn publish(&mut self, release: Release, server: Server) -> Result<Outcome> {
        let (digest, unchanged) =
            (release.digest.clone(), self.live().filter(|it| it.digest == release.digest));
        let (number, is_new) = unchanged.map_or((release.number, true), |live| (live.number, false));
        let had_archive = self.site.archive().exists();
        if is_new {
            self.switch(release)?;
        }
        let (name, brief) = (&self.site.name, digest.get(..12).unwrap_or_default());
        let is_new_archive =
            |status: &Status| matches!(status, Status::Serving { digest: its, .. } if *its == digest);
        let unconfirmed = format!("{name}: release {number} is in place, but not confirmed");
        match server.ask(&self.site, is_new_archive).context(unconfirmed)? {
            Some(Status::Serving { url, .. }) => {
                let state = if is_new { "is live" } else { "is live already" };
                log::info!("{name}: release {number} {state}, with the digest {brief}");
                Ok(Outcome { is_unserved: false, url: Some(url) })
            }
            Some(Status::Refused(cause)) => {
                let error =
                    Error::failure(format_args!("{name}: the server has refused the new archive: {cause}"));
                if is_new {
                    self.switch_back(had_archive)?;
                }
                Err(error)
            }
            _ => Ok(self.unserved(&format!("release {number} is in place, with the digest {brief}"))),
        }
    }

    pub fn remove(&mut self, server: Server) -> Result<Outcome> {
        let (name, archive) = (&self.site.name, self.site.archive());
        match fs::remove_file(&archive) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                return Err(error).context(archive.display());
            }
            Err(_) if self.history.0.is_empty() => log::warn!("there was no site {name}"),
            _ => self.sync_folder(),
        }
        self.history = History::default();
        self.remove_all_but(&[LOCK, SOURCES]).context(self.site.state.display())?;
        let status = server.ask(&self.site, |status| *status == Status::Absent);
        match status.context(format_args!("{name} is removed, but that is not confirmed"))? {
            Some(Status::Refused(cause)) => {
                Err(Error::failure(format_args!("{name} is still served: {cause}")))
            }
            Some(_) => {
                log::info!("{name} is no longer served");
                Ok(Outcome::default())
            }
            None => Ok(self.unserved("it is removed")),
        }
    }

    /// Removes what no release needs, but for the content that a sender has just sent, if it `may_return`.
    pub fn finish(mut self, may_return: bool) {
        let path = self.site.state.join(HISTORY);
        let is_saved = !self.history.trim() || self.history.save(&path).is_ok();
        // An archive that is still staged marks its release as one that never was.
        if !is_saved || self.site.history().is_ok_and(|(_, is_amended)| is_amended) {
            return;
        }
        let _ = self.remove_all_but(&[LOCK, HISTORY, SOURCES]);
        if may_return && fs::read_dir(&self.store.folder).is_ok_and(|mut it| it.next().is_some()) {
            return;
        }
        if self.history.0.is_empty() {
            // The lock goes last, as the next turn begins when it has gone.
            let emptied =
                self.remove_all_but(&[LOCK]).and_then(|()| fs::remove_file(self.site.state.join(LOCK)));
            let _ = emptied.and_then(|()| fs::remove_dir(&self.site.state));
        } else {
            self.sweep(None);
            let _ = self.lock.set_len(0);
        }
    }

    /// Removes the content that neither a release nor the manifest `also` names.
    pub fn sweep(&self, also: Option<Blob>) {
        if let Err(error) = self.store.retain(self.history.0.iter().map(|it| it.recipe.manifest).chain(also))
        {
            log::warn!("{}: cannot remove old sources: {error}", self.store.folder.display());
        }
    }

    fn switch(&mut self, release: Release) -> Result<()> {
        let (staged, archive) = (self.site.staged(release.number), self.site.archive());
        // Without it, a refused archive stays in place, and the server keeps the old one in memory.
        let _ = fs::hard_link(&archive, self.site.state.join(REPLACED));
        self.history.0.push(release);
        let saved = self.history.save(&self.site.state.join(HISTORY));
        let switched = saved.and_then(|()| fs::rename(staged, &archive).context(archive.display()));
        self.history.0.pop_if(|_| switched.is_err());
        switched.map(|()| self.sync_folder())
    }

    fn switch_back(&mut self, had_archive: bool) -> Result<()> {
        let (replaced, archive) = (self.site.state.join(REPLACED), self.site.archive());
        let undone = if had_archive { fs::rename(replaced, &archive) } else { fs::remove_file(&archive) };
        self.history.0.pop_if(|_| undone.is_ok());
        self.history.save(&self.site.state.join(HISTORY))
    }

    fn unserved(&self, done: &str) -> Outcome {
        log::info!("{}: {done}, but no server uses {}", self.site.name, self.site.folder.display());
        Outcome { is_unserved: true, url: None }
    }

    /// Not every folder can be synced.
    fn sync_folder(&self) {
        let _ = File::open(&self.site.folder).and_then(|folder| folder.sync_all());
    }

    /// Within the site's state.
    fn remove_all_but(&self, names: &[&str]) -> io::Result<()> {
        for entry in fs::read_dir(&self.site.state)?.collect::<io::Result<Vec<_>>>()? {
            if !names.iter().any(|&name| entry.file_name() == name) {
                if entry.file_type()?.is_dir() {
                    fs::remove_dir_all(entry.path())
                } else {
                    fs::remove_file(entry.path())
                }?;
            }
        }
        Ok(())
    }
}

fn lock(site: &Hosted, token: u64) -> io::Result<File> {
    let (top, path) = (site.folder.join(STATE), site.state.join(LOCK));
    if fs::create_dir(&top).is_ok() {
        // The server must be able to lock it, whatever our umask.
        fs::set_permissions(&top, Permissions::from_mode(top.metadata()?.permissions().mode() | 0o055))?;
    }
    loop {
        fs::create_dir_all(&site.state)?;
        let file = match File::options().read(true).write(true).create(true).truncate(false).open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound && !site.state.exists() => continue,
            outcome => outcome?,
        };
        let announce = || {
            if fs::read(&path).is_ok_and(|holder| holder == token.to_be_bytes()) {
                return Err(io::Error::other("two targets are this same folder; name it once"));
            }
            log::info!("{}: waiting for another deploy to finish", site.name);
            Ok(())
        };
        if turn::lock(&file, announce, || path.metadata())? {
            return Ok(file);
        }
    }
}
