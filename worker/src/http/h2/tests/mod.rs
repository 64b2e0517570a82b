//! Drives a connection in memory, on a virtual clock.

mod client;
mod exchange;
mod floods;
mod priorities;
mod random;
mod timing;
