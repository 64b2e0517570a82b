//! The real programs, driven through their sockets and signals. One binary holds every test, to link once.

mod harness;

mod about;
mod acme;
mod check;
mod content;
mod deploy;
mod faults;
mod flags;
mod folder;
mod http1;
mod http2;
mod http3;
mod inspect;
mod listeners;
mod logs;
mod metrics;
mod platforms;
mod pressure;
mod preview;
mod proxy;
mod quic;
mod releases;
mod reload;
mod reported;
mod requests;
#[cfg(not(target_os = "macos"))]
mod sandbox;
mod sending;
mod service;
mod sites;
mod stop;
mod tls;
mod upgrade;
