//! The system calls that need `unsafe` or differ between systems.

pub(crate) mod mapping;
mod socket;

pub(crate) use socket::*;
