//! Threads that cost their stack and nothing more.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::{io, ptr};

/// What such a thread does. It should not allocate.
pub(crate) trait Task: Send + Sync + 'static {
    fn run(&self);
}

/// Runs `task` on a detached thread, or fails in the caller's.
///
/// A thread of `std` maps a signal stack and calls the allocator once it runs, and FreeBSD's allocator then gives it
/// an arena of 4 MiB. At a limit on memory, either kills the process.
pub(crate) fn spawn<T: Task>(stack: usize, task: &Arc<T>) -> io::Result<()> {
    extern "C" fn start<T: Task>(task: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` made this reference for this thread alone.
        unsafe { Arc::from_raw(task.cast::<T>()) }.run();
        ptr::null_mut()
    }

    let check = |code| if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code)) };
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let attributes = attributes.as_mut_ptr();
    // SAFETY: the attributes are used only between their making and their end. The new reference to `task` goes to
    // the thread, or is taken back if there is none.
    unsafe {
        check(libc::pthread_attr_init(attributes))?;
        libc::pthread_attr_setdetachstate(attributes, libc::PTHREAD_CREATE_DETACHED);
        libc::pthread_attr_setstacksize(attributes, stack.max(libc::PTHREAD_STACK_MIN));
        let task = Arc::into_raw(task.clone());
        let code = libc::pthread_create(thread.as_mut_ptr(), attributes, start::<T>, task.cast_mut().cast());
        libc::pthread_attr_destroy(attributes);
        check(code).inspect_err(|_| drop(Arc::from_raw(task)))
    }
}
