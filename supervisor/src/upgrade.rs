//! Upgrading: the supervisor replaces its own program by `exec`, and so keeps its process ID and its children.
//!
//! The new program is first tried beside the old. It then inherits the sockets, the shared memory, the logs and
//! the running workers, and replaces those workers by an ordinary reload.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::time::{Duration, Instant};
use std::{env, io, mem};

use shared::cli::{self, Context, Error, Result};
use shared::log;

use crate::child::{Child, Exit};
use crate::file_version::FileVersion;
use crate::handover::{Exports, Handover, Imports};
use crate::os;
use crate::service::signals::Signals;
use crate::service::systemd;

/// Tells the new program its process ID and the descriptor of the handover, as in `1234:7`.
const VARIABLE: &str = "KAWIPIKO_HANDOVER";

/// The value of [`VARIABLE`] in a trial, whose standard input is a handover.
const TRIAL: &str = "trial";

/// What a trial prints last. Success alone proves nothing: `true` succeeds, and so does a release without upgrades.
const ACCEPTED: &str = "ready to take over";

/// Enough to read large archives into memory.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(120);

/// How much of the end of a trial's output is kept.
const MAX_OUTPUT: usize = 4096;

pub struct Upgrade {
    /// The file to run, or why there is none.
    program: Result<PathBuf>,
    step: Step,
}

enum Step {
    Idle,
    Wanted,
    Trying(Trial),
}

/// A run of the new program with `--check`, to learn whether it can take over before anything depends on that.
struct Trial {
    child: Child,
    /// That of the program's file when the trial began.
    version: Option<FileVersion>,
    output: Vec<u8>,
    deadline: Instant,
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

    /// Gives the program to [`exec`], once it has passed its trial. An error ends the upgrade.
    pub fn poll(
        &mut self,
        hand_over: impl FnOnce() -> Result<(File, Exports)>,
        now: Instant,
    ) -> Result<Option<PathBuf>> {
        let step = mem::replace(&mut self.step, Step::Idle);
        if matches!(step, Step::Idle) {
            return Ok(None);
        }
        let program = self.program.clone()?;
        if let Step::Trying(mut trial) = step {
            if !trial.has_passed(now).context(program.display())? {
                self.step = Step::Trying(trial);
                return Ok(None);
            } else if trial.version == FileVersion::of(&program) {
                return Ok(Some(program));
            }
        }
        let (version, mut command) = (FileVersion::of(&program), Command::new(&program));
        command.args(env::args_os().skip(1)).arg("--check").env(VARIABLE, TRIAL).stdin(hand_over()?.0);
        let child =
            Child::spawn(command).context("cannot run it").context(program.display())?.killed_on_drop();
        self.step = Step::Trying(Trial { child, version, output: Vec::new(), deadline: now + TRIAL_TIMEOUT });
        Ok(None)
    }
}

impl Trial {
    fn has_passed(&mut self, now: Instant) -> Result<bool, String> {
        let exit = self.child.reap();
        self.child.receive(&mut self.output, 1 << 20);
        self.output.drain(..self.output.len().saturating_sub(MAX_OUTPUT));
        Err(match (exit, String::from_utf8_lossy(&self.output).lines().last()) {
            (None, _) if now < self.deadline => return Ok(false),
            (None, _) => format!("its check did not end within {TRIAL_TIMEOUT:?}"),
            (Some(Exit::Code(0)), Some(ACCEPTED)) => return Ok(true),
            (Some(Exit::Code(0)), _) => {
                "it is not a kawipiko that can take over; restart the server instead".into()
            }
            (Some(Exit::Code(_)), Some(complaint)) => format!("its check failed: {complaint}"),
            (Some(Exit::Code(code)), None) => format!("its check failed with exit status: {code}"),
            (Some(exit), _) => format!("its check {exit}"),
        })
    }
}

/// Returns only if it fails, and nothing has changed then.
pub fn exec(program: &Path, (handover, mut exports): (File, Exports), signals: &mut Signals) -> Error {
    exports.add(&handover);
    log::info!("upgrading to {}", program.display());
    systemd::notify(systemd::State::Reloading);
    let value = format!("{}:{}", process::id(), handover.as_raw_fd());
    let error = signals.defer_during(|| os::exec::replace_program(program, (VARIABLE, &value), &exports.0));
    systemd::notify(systemd::State::Ready);
    Error::failure(format_args!("{}: cannot run it: {error}", program.display()))
}

/// The new program's side of a trial, after its `--check` has passed. It does nothing outside one.
pub fn accept_handover() -> Result<()> {
    if env::var_os(VARIABLE).is_none_or(|value| value != TRIAL) {
        return Ok(());
    }
    Handover::read(io::stdin())?;
    cli::print(format!("{ACCEPTED}\n"))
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
    let is_it = |path: &PathBuf| {
        path.is_file() && actual.as_ref().is_none_or(|it| FileVersion::of(it) == FileVersion::of(path))
    };
    let found = candidates.into_iter().find(is_it).or(actual);
    found.ok_or_else(|| Error::failure("the program's file is unknown; start the server by its full path"))
}
