//! Upgrading: the supervisor replaces its own program by `exec`, and so keeps its process ID and its children.
//!
//! The new program is first tried beside the old. It then inherits the sockets, the shared memory, the logs and
//! the running workers, and replaces those workers by an ordinary reload.

pub mod handover;
pub mod trial;

use std::convert::Infallible;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{env, mem, process};

use shared::cli::{Context, Error, Result};
use shared::log;

use self::handover::{Exports, Handover, Imports};
use self::trial::Trial;
use crate::acme::Acme;
use crate::load::archive_file::Stamp;
use crate::main_loop::{State, Supervisor};
use crate::os;
use crate::reload::generation::Generation;
use crate::service::systemd;

/// Tells the new program its process ID and the descriptor of the handover, as in `1234:7`.
const VARIABLE: &str = "KAWIPIKO_HANDOVER";

pub struct Upgrade {
    /// The file to run, or why there is none.
    program: Result<PathBuf>,
    step: Step,
}

/// The stamp is that of the program file when its trial began.
enum Step {
    Idle,
    Wanted,
    Trying(Trial, Option<Stamp>),
    Approved(Option<Stamp>),
}

impl Upgrade {
    /// To be called at the start, before the program's file can have been replaced.
    pub fn new() -> Self {
        Self { program: own_program(), step: Step::Idle }
    }

    pub fn impossible(cause: &str) -> Self {
        Self { program: Err(Error::failure(cause)), step: Step::Idle }
    }

    /// A trial that is under way starts over, since the file may have changed.
    pub fn request(&mut self) {
        self.step = Step::Wanted;
    }
}

impl Supervisor {
    /// Takes an upgrade as far as it can go now. It does not return from one that succeeds.
    pub fn advance_upgrade(&mut self, now: Instant) {
        // A generation that is starting cannot be handed over.
        if !matches!(self.state, State::Running) || self.generations.iter().any(Generation::is_starting) {
            return;
        }
        let step = mem::replace(&mut self.upgrade.step, Step::Idle);
        if matches!(step, Step::Idle) {
            return;
        }
        let program = self.upgrade.program.clone();
        match program.and_then(|program| self.take_step(step, &program, now).context(program.display())) {
            Ok(next) => self.upgrade.step = next,
            Err(cause) => {
                self.metrics.count_upgrade(false);
                log::error!("upgrade failed: {cause}; the old program keeps serving");
            }
        }
    }

    fn take_step(&mut self, step: Step, program: &Path, now: Instant) -> Result<Step> {
        let stamp = Stamp::of(program);
        match step {
            Step::Idle => Ok(step),
            Step::Trying(mut trial, tried) => match trial.poll(now).transpose()? {
                Some(()) => self.take_step(Step::Approved(tried), program, now),
                None => Ok(Step::Trying(trial, tried)),
            },
            Step::Approved(tried) if tried == stamp => match self.exec(program, now)? {},
            Step::Wanted | Step::Approved(_) => {
                let (handover, _) = self.write_handover(now)?;
                let trial = Trial::start(program, handover, now).context("cannot run it")?;
                Ok(Step::Trying(trial, stamp))
            }
        }
    }

    fn exec(&mut self, program: &Path, now: Instant) -> Result<Infallible> {
        self.acme.iter_mut().for_each(Acme::interrupt);
        let (handover, mut exports) = self.write_handover(now)?;
        exports.add(&handover);
        log::info!("upgrading to {}", program.display());
        systemd::notify(systemd::State::Reloading);
        let value = format!("{}:{}", process::id(), handover.as_raw_fd());
        let error =
            self.signals.defer_during(|| os::exec::replace_program(program, (VARIABLE, &value), &exports.0));
        systemd::notify(systemd::State::Ready);
        Err(error).context("cannot run it")
    }

    fn write_handover(&self, now: Instant) -> Result<(File, Exports)> {
        let mut exports = Exports::default();
        let handover = Handover {
            processes: self.options.workers.processes,
            threads: self.options.workers.threads,
            pidfile: self.pidfile.as_ref().map(|pidfile| exports.add(&pidfile.lock)),
            memory: self
                .memory
                .regions()
                .iter()
                .map(|(label, file)| (label.clone(), exports.add(file)))
                .collect(),
            sockets: self.sockets.hand_over(&mut exports),
            keys: self.keys.as_ref().map(|keys| keys.hand_over(now)),
            logs: self.logs.hand_over(&mut exports),
            generations: self.generations.iter().map(|it| it.hand_over(&mut exports, now)).collect(),
            generations_started: self.generations_started,
        };
        Ok((handover.write(&exports).context("cannot write the handover")?, exports))
    }
}

/// What the previous program has handed over, if this process has just been upgraded.
pub fn inheritance() -> Result<Option<(Handover, Imports)>> {
    let value = env::var(VARIABLE).unwrap_or_default();
    // Any other process has merely inherited the variable.
    let Some(descriptor) = value.strip_prefix(&format!("{}:", process::id())) else { return Ok(None) };
    let file = os::exec::claim(descriptor.parse().context(VARIABLE)?).context(VARIABLE)?;
    let (handover, descriptors) = Handover::read(File::from(file))?;
    Ok(Some((handover, Imports::claim(descriptors)?)))
}

/// The path by which this program was started. Links are left unresolved, since an installer may redirect one.
fn own_program() -> Result<PathBuf> {
    let name = PathBuf::from(env::args_os().next().unwrap_or_default());
    let candidates: Vec<_> = match env::var_os("PATH") {
        Some(folders) if name.components().count() == 1 => {
            env::split_paths(&folders).map(|folder| Path::new(".").join(folder).join(&name)).collect()
        }
        _ => vec![name],
    };
    // Whoever starts a program can give it any name, so the kernel's word counts where it has one.
    let actual = env::current_exe().ok();
    let is_it =
        |path: &PathBuf| path.is_file() && actual.as_ref().is_none_or(|it| Stamp::of(it) == Stamp::of(path));
    let found = candidates.into_iter().find(is_it).or(actual);
    found.ok_or_else(|| Error::failure("the program's file is unknown; start the server by its full path"))
}
