//! What carries HTTP: TCP, TLS and QUIC.

pub mod quic;
pub(crate) mod tcp;
pub mod tls;
