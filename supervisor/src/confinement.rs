//! What a worker gives up before it serves: root, the file system, most system calls, and unbounded resources.

use std::path::PathBuf;
use std::{fs, io};

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{Uid, User, chdir, chroot, setgid, setuid};
use shared::cli::{Context, Error, Result};

use crate::options::Options;
use crate::os::{self, sandbox};

/// The confinement that the flags ask for, known to be possible.
pub struct Confinement {
    user: Option<User>,
    root: Option<PathBuf>,
    memory: Option<u64>,
    descriptors: Option<u64>,
    sandbox: bool,
}

impl Confinement {
    pub fn prepare(options: &Options) -> Result<Self> {
        let workers = &options.workers;
        let user = workers.user.as_deref().map(|name| find_user(name).context(format_args!("--user {name}")));
        if let Some(root) = &workers.chroot {
            let checked = fs::read_dir(root).map_err(Error::failure).and_then(|_| require_root());
            checked.context(format_args!("--chroot {}", root.display()))?;
        }
        if let Some(count) = workers.descriptors {
            check_descriptors(count).context(format_args!("--limit-descriptors {count}"))?;
        }
        let sandbox = workers.sandbox || sandbox::IS_ALWAYS_ON;
        if sandbox {
            let needs = sandbox::Needs {
                datagrams: !options.listen.quic.is_empty(),
                folder: options.answers.acme_challenges.is_some(),
            };
            sandbox::check(needs).context("--sandbox")?;
        }
        Ok(Self {
            sandbox,
            user: user.transpose()?.filter(|user| user.uid != Uid::effective()),
            root: workers.chroot.clone(),
            memory: workers.memory,
            descriptors: workers.descriptors,
        })
    }

    /// Confines this process. Each step needs rights that a later one drops.
    pub fn enter(&self) -> Result<()> {
        // In a static program quinn's random numbers come from /dev/urandom, which the first call opens for good.
        getrandom::u32().context("cannot get random numbers")?;
        if let Some(count) = self.descriptors {
            let limited = os::process::limit_descriptors(count);
            limited.map_err(|error| format!("{error}; ask for less")).context("--limit-descriptors")?;
        }
        if let Some(bytes) = self.memory {
            os::process::limit_memory(bytes).context("--limit-memory")?;
        }
        if let Some(root) = &self.root {
            let entered = chroot(root).and_then(|()| chdir("/"));
            entered.map_err(explain_chroot).context(format_args!("--chroot {}", root.display()))?;
        }
        self.change_user()
    }

    /// The last step, after which the process can set up nothing more.
    pub fn seal(&self, readable: sandbox::Readable) -> Result<()> {
        self.seal_with(|| sandbox::enter(readable))
    }

    pub fn seal_with(&self, enter: impl FnOnce() -> io::Result<()>) -> Result<()> {
        if self.sandbox { enter().context("--sandbox") } else { Ok(()) }
    }

    /// For the ACME client: without the limits that were measured for workers, and never root, even if they are.
    pub fn for_acme(self) -> Result<Self> {
        let nobody =
            || find_user("nobody").context("the client does not run as root, and there is no --user: nobody");
        let user = self.user.map(Ok).or_else(|| Uid::effective().is_root().then(nobody)).transpose()?;
        Ok(Self { user, memory: None, descriptors: None, ..self })
    }

    /// Names the limit that may have caused a worker's error.
    pub fn explain(&self, error: io::Error) -> Error {
        let remedy = match error.raw_os_error() {
            Some(libc::EMFILE) if self.descriptors.is_some() => "; raise --limit-descriptors",
            // A thread whose stack cannot be mapped fails with EAGAIN.
            Some(libc::ENOMEM | libc::EAGAIN) if self.memory.is_some() => "; raise --limit-memory",
            _ => "",
        };
        Error::failure(format_args!("{error}{remedy}"))
    }

    /// Names the limit that may have crashed a worker. It aborts when it is refused memory, and on FreeBSD it faults
    /// when a stack may not grow.
    pub fn explain_crash(&self) -> &'static str {
        if self.memory.is_some() { "; if it ran out of memory, raise --limit-memory" } else { "" }
    }

    pub fn change_user(&self) -> Result<()> {
        if let Some(User { name, uid, gid, .. }) = &self.user {
            let changed =
                os::process::keep_only_group(*gid).and_then(|()| setgid(*gid)).and_then(|()| setuid(*uid));
            changed.map_err(io::Error::from).context(format_args!("--user {name}"))?;
        }
        Ok(())
    }
}

/// In a jail, FreeBSD refuses a process that holds a folder open.
fn explain_chroot(errno: Errno) -> String {
    let is_jail = cfg!(target_os = "freebsd") && errno == Errno::EPERM;
    let remedy =
        if is_jail { "; in a jail, use --sandbox instead of it, or drop --acme-challenges" } else { "" };
    format!("{}{remedy}", errno.desc())
}

fn find_user(name: &str) -> Result<User> {
    let found = match name.parse() {
        Ok(id) => User::from_uid(Uid::from_raw(id)),
        Err(_) => User::from_name(name),
    };
    let user = found.ok().flatten().ok_or_else(|| Error::failure("no such user; create it first"))?;
    if user.uid != Uid::effective() {
        require_root()?;
    }
    Ok(user)
}

fn require_root() -> Result<()> {
    if Uid::effective().is_root() {
        Ok(())
    } else {
        Err(Error::failure("only root may do that; start as root"))
    }
}

/// Even root may be unable to raise the hard limit, and only trying tells.
fn check_descriptors(count: u64) -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).map_err(Error::failure)?;
    if i128::from(count) > i128::from(hard) && os::process::limit_descriptors(count).is_err() {
        return Err(Error::failure(format_args!(
            "above the hard limit of {hard}; raise that, or ask for less"
        )));
    }
    Ok(())
}
