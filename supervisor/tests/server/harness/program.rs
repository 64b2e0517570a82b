//! The programs under test, and running one to its end.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use tempfile::TempDir;

use super::PATIENCE;

pub fn server_program() -> Command {
    Command::new(env!("CARGO_BIN_EXE_kawipiko-server"))
}

pub fn all_in_one() -> Command {
    Command::new(env!("CARGO_BIN_EXE_kawipiko"))
}

#[derive(Debug)]
pub struct Finished {
    /// Absent if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command until it has exited and nothing holds its output open.
#[track_caller]
pub fn finish(command: &mut Command) -> Finished {
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let id = Pid::from_raw(child.id() as i32);
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(child.wait_with_output().unwrap()));
    let Ok(output) = receiver.recv_timeout(PATIENCE) else {
        let _ = kill(id, Signal::SIGKILL);
        panic!("{command:?} did not finish");
    };
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Finished { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

impl Finished {
    #[track_caller]
    pub fn succeeds(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self
    }

    /// Expects exactly one line of complaint, with each of `words` in it.
    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) {
        let is_one_line = self.stderr.lines().count() == 1;
        let says_all = words.iter().all(|word| self.stderr.contains(word));
        assert!(
            self.code == Some(code) && is_one_line && says_all,
            "expected {code} and {words:?}: {self:?}"
        );
    }
}

/// Has a command run as an ordinary user, for whom limits and permissions hold, even if the tests run as root.
pub fn unprivileged(command: &mut Command) -> &mut Command {
    if Uid::effective().is_root() {
        let nobody = User::from_name("nobody").unwrap().unwrap();
        command.uid(nobody.uid.as_raw()).gid(nobody.gid.as_raw());
    }
    command
}

/// The server in a place where every user may run it, which the build folder need not be.
pub struct Public(TempDir);

impl Public {
    pub fn copy_of_the_server() -> Self {
        let folder = tempfile::Builder::new().permissions(Permissions::from_mode(0o755)).tempdir().unwrap();
        // A copy written by this process could be held open by another test's fork, and so be "busy".
        finish(Command::new("install").arg(server_program().get_program()).arg(folder.path())).succeeds();
        Self(folder)
    }

    pub fn command(&self) -> Command {
        Command::new(self.0.path().join("kawipiko-server"))
    }
}
