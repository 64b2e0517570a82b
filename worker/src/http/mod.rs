//! The three versions of HTTP, and what they share. None of them does I/O: bytes and the time go in, and bytes
//! come out. Each hands its requests to the thread's [`Handler`](handler::Handler).

pub(crate) mod body;
pub(crate) mod budget;
pub(crate) mod fields;
pub mod h1;
pub mod h2;
pub mod h3;
pub(crate) mod handler;
pub(crate) mod output;
pub(crate) mod priority;
pub(crate) mod request;
#[cfg(test)]
pub(crate) mod testing;
