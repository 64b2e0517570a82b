//! The real programs, driven through their sockets and signals. One binary holds every test, to link once.

mod harness;

mod content;
mod faults;
mod flags;
mod http2;
mod inspect;
mod listeners;
mod preview;
mod reload;
mod requests;
mod service;
mod sites;
mod stop;
mod tls;
