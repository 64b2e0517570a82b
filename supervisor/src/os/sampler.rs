//! Samples the stack of whichever thread is using the processor.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::time::Duration;
use std::{io, ptr};

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

pub const MAX_DEPTH: usize = 32;

type Observer = Box<dyn Fn(&[usize]) + Send + Sync>;

static OBSERVER: OnceLock<Observer> = OnceLock::new();

// The unwinder that the standard library links.
unsafe extern "C" {
    fn _Unwind_Backtrace(visit: extern "C" fn(*mut c_void, *mut c_void) -> c_int, walk: *mut c_void)
    -> c_int;
    fn _Unwind_GetIPInfo(frame: *mut c_void, was_interrupted: *mut c_int) -> usize;
}

/// From now on, shows `observe` a stack, innermost call first, for each `period` of processor time.
/// It is called in a signal handler, so it may use atomics and nothing else.
pub fn start(period: Duration, observe: impl Fn(&[usize]) + Send + Sync + 'static) -> io::Result<()> {
    // The unwinder may allocate on its first use.
    walk();
    OBSERVER.set(Box::new(observe)).map_err(|_| io::Error::other("already sampling"))?;
    let action = SigAction::new(SigHandler::Handler(sample), SaFlags::SA_RESTART, SigSet::empty());
    let period = libc::timeval { tv_sec: period.as_secs() as _, tv_usec: period.subsec_micros() as _ };
    let timer = libc::itimerval { it_interval: period, it_value: period };
    // SAFETY: the handler neither allocates nor waits for anything that the code it interrupts may hold, since
    // a worker loads no library and does not unwind. The timer is a valid structure.
    unsafe {
        sigaction(Signal::SIGPROF, &action)?;
        Errno::result(libc::setitimer(libc::ITIMER_PROF, &timer, ptr::null_mut()))?;
    }
    Ok(SigSet::from(Signal::SIGPROF).thread_unblock()?)
}

#[derive(Default)]
struct Walk {
    addresses: [usize; MAX_DEPTH],
    depth: usize,
}

extern "C" fn sample(_: c_int) {
    let errno = Errno::last();
    if let Some(observe) = OBSERVER.get() {
        let walk = walk();
        observe(&walk.addresses[..walk.depth]);
    }
    errno.set();
}

fn walk() -> Walk {
    let mut walk = Walk::default();
    // SAFETY: `visit` is given back this pointer, during the call alone.
    unsafe { _Unwind_Backtrace(visit, (&raw mut walk).cast()) };
    walk
}

/// Records the frames from the interrupted one outwards. Anything but 0 ends the walk.
extern "C" fn visit(frame: *mut c_void, walk: *mut c_void) -> c_int {
    let mut was_interrupted = 0;
    // SAFETY: the unwinder passes its current frame, and the pointer that `walk` gave it.
    let (address, walk) =
        unsafe { (_Unwind_GetIPInfo(frame, &mut was_interrupted), &mut *walk.cast::<Walk>()) };
    if address != 0 && (was_interrupted != 0 || walk.depth > 0) {
        let Some(slot) = walk.addresses.get_mut(walk.depth) else { return 1 };
        // A return address lies just past its call.
        *slot = address - usize::from(was_interrupted == 0);
        walk.depth += 1;
    }
    0
}
