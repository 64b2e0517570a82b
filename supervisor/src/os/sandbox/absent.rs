//! macOS has no sandbox that a program may enter by a supported call.

use std::io;

use super::{Needs, Readable};

pub const IS_ALWAYS_ON: bool = false;

pub fn check(_: Needs) -> io::Result<()> {
    enter(None)
}

pub fn enter(_: Readable) -> io::Result<()> {
    Err(io::Error::other("there is no sandbox on macOS; drop the flag, and use --user and --chroot"))
}
