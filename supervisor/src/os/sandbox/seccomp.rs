//! Linux's seccomp: a worker that makes a system call outside these lists is killed with SIGSYS.

#[path = "landlock.rs"]
pub(super) mod landlock;

use std::collections::BTreeMap;
use std::{env, io, process};

#[cfg(target_pointer_width = "64")]
use libc::{SYS_fcntl as SYS_FCNTL, SYS_mmap as SYS_MMAP, SYS_newfstatat as SYS_FSTATAT};
#[cfg(target_pointer_width = "32")]
use libc::{SYS_fcntl64 as SYS_FCNTL, SYS_fstatat64 as SYS_FSTATAT, SYS_mmap2 as SYS_MMAP};
use libc::{c_int, c_long};
use seccompiler::SeccompAction::{self, Allow, Errno, KillProcess};
use seccompiler::SeccompCmpOp::{self, Eq, MaskedEq};
use seccompiler::{BpfProgram, SeccompCmpArgLen, SeccompCondition, SeccompFilter, SeccompRule, TargetArch};
use shared::log;

use super::{Needs, Readable};

pub const IS_ALWAYS_ON: bool = false;

/// Allowed with any arguments. The kernel remembers that, and does not run the filter for them.
#[rustfmt::skip]
const ALLOWED: &[c_long] = &[
    // Descriptors that are already open.
    libc::SYS_read, libc::SYS_readv, libc::SYS_write, libc::SYS_writev, libc::SYS_sendfile, libc::SYS_close,
    libc::SYS_recvfrom, libc::SYS_recvmsg, libc::SYS_recvmmsg, libc::SYS_sendto, libc::SYS_sendmsg,
    libc::SYS_sendmmsg, libc::SYS_accept4, libc::SYS_shutdown, libc::SYS_getsockname, libc::SYS_getpeername,
    libc::SYS_getsockopt, libc::SYS_setsockopt, libc::SYS_fstat, libc::SYS_lseek,
    // Waiting.
    libc::SYS_epoll_create1, libc::SYS_epoll_ctl, libc::SYS_epoll_pwait, libc::SYS_eventfd2, libc::SYS_ppoll,
    libc::SYS_futex, libc::SYS_sched_yield, libc::SYS_nanosleep, libc::SYS_clock_nanosleep,
    libc::SYS_restart_syscall,
    #[cfg(any(target_arch = "x86_64", target_pointer_width = "32"))] libc::SYS_epoll_wait,
    #[cfg(any(target_arch = "x86_64", target_pointer_width = "32"))] libc::SYS_poll,
    // Memory, and the pages of archives.
    libc::SYS_mincore, libc::SYS_pread64, libc::SYS_preadv, libc::SYS_socketpair,
    libc::SYS_brk, libc::SYS_madvise, libc::SYS_mremap, libc::SYS_munmap,
    // Starting and ending threads.
    libc::SYS_rseq, libc::SYS_set_robust_list, libc::SYS_sched_getaffinity, libc::SYS_sigaltstack,
    libc::SYS_rt_sigaction, libc::SYS_rt_sigprocmask, libc::SYS_rt_sigreturn, libc::SYS_exit, libc::SYS_exit_group,
    // musl registers for barriers with its first thread.
    #[cfg(target_env = "musl")] libc::SYS_membarrier,
    // Facts.
    libc::SYS_clock_gettime, libc::SYS_gettimeofday, libc::SYS_getrandom, libc::SYS_getpid, libc::SYS_gettid,
    libc::SYS_getrusage,
];

/// What 32-bit systems have beside those: the same calls with 64-bit sizes and times, and older ones.
#[cfg(target_pointer_width = "32")]
#[rustfmt::skip]
const ALLOWED_ON_32_BITS: &[c_long] = &[
    libc::SYS_sendfile64, libc::SYS_fstat64, libc::SYS__llseek, libc::SYS_sigreturn,
    #[cfg(target_arch = "arm")] libc::SYS_send,
    #[cfg(target_arch = "arm")] libc::SYS_recv,
    // The `_time64` forms of clock_gettime, clock_nanosleep, ppoll, recvmmsg and futex, which `libc` does not name.
    403, 407, 414, 417, 422,
];
#[cfg(target_pointer_width = "64")]
const ALLOWED_ON_32_BITS: &[c_long] = &[];

/// The C library and aws-lc look for optional files, and do without them.
#[rustfmt::skip]
const REFUSED: &[c_long] = &[
    libc::SYS_openat, SYS_FSTATAT, libc::SYS_statx,
    #[cfg(any(target_arch = "x86_64", target_pointer_width = "32"))] libc::SYS_open,
    #[cfg(target_arch = "x86_64")] libc::SYS_stat,
    #[cfg(target_pointer_width = "32")] libc::SYS_stat64,
];

/// A filter cannot see the flags of `clone3`. Told that it does not exist, the C library uses `clone`.
const ABSENT: &[c_long] = &[libc::SYS_clone3];

/// Allowed where Landlock keeps them to one folder.
const OPENING: &[c_long] = &[libc::SYS_openat, SYS_FSTATAT, libc::SYS_statx];

type Rules = BTreeMap<c_long, Vec<SeccompRule>>;

pub fn check(needs: Needs) -> io::Result<()> {
    if needs.folder && !landlock::is_available() {
        log::warn!(
            "this kernel lacks Landlock, so with --acme-challenges the sandbox lets workers read any file that their user may"
        );
    }
    filters(needs.folder).map(drop).map_err(io::Error::other)
}

pub fn enter(folder: Readable) -> io::Result<()> {
    if let Some(folder) = folder.filter(|_| landlock::is_available()) {
        landlock::allow_only_reading(folder)?;
    }
    let apply =
        |filters: [BpfProgram; 3]| filters.iter().try_for_each(|filter| seccompiler::apply_filter(filter));
    filters(folder.is_some()).and_then(apply).map_err(io::Error::other)
}

/// The strictest answer of the three counts. The last forbids adding filters, so it comes last.
fn filters(may_open: bool) -> seccompiler::Result<[BpfProgram; 3]> {
    let refused = REFUSED.iter().filter(|call| !(may_open && OPENING.contains(call)));
    let mut known =
        whatever_the_arguments(ALLOWED.iter().chain(ALLOWED_ON_32_BITS).chain(REFUSED).chain(ABSENT));
    known.extend(allowed_with_some_arguments()?);
    let mut refused = whatever_the_arguments(refused);
    if may_open {
        let writing = [libc::O_WRONLY, libc::O_RDWR, libc::O_CREAT, libc::O_TRUNC];
        refused.insert(
            libc::SYS_openat,
            writing.into_iter().map(|flag| bits(2, flag, flag)).collect::<Result<_, _>>()?,
        );
    }
    Ok([
        compile(whatever_the_arguments(ABSENT), Errno(libc::ENOSYS as u32), Allow)?,
        compile(refused, Errno(libc::EACCES as u32), Allow)?,
        compile(known, Allow, KillProcess)?,
    ])
}

fn allowed_with_some_arguments() -> seccompiler::Result<Rules> {
    let one_of = |index, values: &[c_int]| -> seccompiler::Result<_> {
        values.iter().map(|&value| rule(index, Eq, value)).collect()
    };
    let commands = [libc::F_GETFD, libc::F_SETFD, libc::F_GETFL, libc::F_SETFL, libc::F_DUPFD_CLOEXEC];
    Ok(Rules::from([
        // No new code, no new process, and no signal to anyone else.
        (SYS_MMAP, vec![bits(2, libc::PROT_EXEC, 0)?]),
        (libc::SYS_mprotect, vec![bits(2, libc::PROT_EXEC, 0)?]),
        (libc::SYS_clone, vec![bits(0, libc::CLONE_THREAD, libc::CLONE_THREAD)?]),
        (libc::SYS_tgkill, one_of(0, &[process::id() as c_int])?),
        // musl aborts by this call. It names no process, so only the first thread can be allowed.
        (libc::SYS_tkill, one_of(0, &[process::id() as c_int])?),
        (SYS_FCNTL, one_of(1, &commands)?),
        (libc::SYS_ioctl, one_of(1, &[libc::FIONBIO as c_int, libc::TIOCOUTQ as c_int])?),
        (libc::SYS_prctl, one_of(0, &[libc::PR_SET_NAME, libc::PR_SET_VMA])?),
    ]))
}

fn whatever_the_arguments<'a>(calls: impl IntoIterator<Item = &'a c_long>) -> Rules {
    calls.into_iter().map(|&call| (call, Vec::new())).collect()
}

fn bits(index: u8, mask: c_int, value: c_int) -> seccompiler::Result<SeccompRule> {
    rule(index, MaskedEq(mask as u64), value)
}

fn rule(index: u8, comparison: SeccompCmpOp, value: c_int) -> seccompiler::Result<SeccompRule> {
    let condition =
        SeccompCondition::new(index, SeccompCmpArgLen::Dword, comparison, u64::from(value as u32))?;
    Ok(SeccompRule::new(vec![condition])?)
}

fn compile(
    rules: Rules,
    on_match: SeccompAction,
    otherwise: SeccompAction,
) -> seccompiler::Result<BpfProgram> {
    // seccompiler lacks 32-bit ARM. Its filter is that of arm64, except in the architecture that the second
    // instruction compares with.
    const AUDIT_ARCH_ARM: u32 = 0x4000_0028;
    let is_arm = cfg!(all(target_arch = "arm", target_endian = "little"));
    let architecture = if is_arm { TargetArch::aarch64 } else { env::consts::ARCH.try_into()? };
    let rules = rules.into_iter().map(|(call, rules)| (call as _, rules)).collect();
    let mut program: BpfProgram = SeccompFilter::new(rules, otherwise, on_match, architecture)?.try_into()?;
    if is_arm {
        program[1].k = AUDIT_ARCH_ARM;
    }
    Ok(program)
}
