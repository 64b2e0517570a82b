//! Which certificates to present, and which protocols to offer over TLS.

use std::path::PathBuf;

use shared::cli::{Arguments, Error, Flag, Group, Result};
use shared::log;
use worker::Kind;
use worker::tls::{Algorithm, Protocols};

use super::Listen;

pub const FLAGS: Group = Group {
    title: "TLS (certificates repeat and are chosen by host name; the first is the default)",
    flags: &[
        Flag::value("tls-bundle", "FILE", "a certificate chain and its private key, in one PEM file"),
        Flag::value("tls-public", "FILE", "a certificate chain in PEM form"),
        Flag::value("tls-private", "FILE", "the private key of that chain"),
        Flag::switch("tls-self-rsa", "make a self-signed RSA certificate (with no certificate flag: P-256)"),
        Flag::switch("tls-self-ed25519", "make a self-signed Ed25519 certificate"),
        Flag::switch("http1-disable", "offer no HTTP/1.1"),
        Flag::switch("http2-disable", "offer no HTTP/2"),
        Flag::switch("early-data-disable", "refuse requests in the first flight of QUIC (0-RTT)"),
    ],
};

#[derive(Clone)]
pub struct Tls {
    pub files: Vec<KeyFiles>,
    /// These rank after the files. Both lists are empty only with `--domain`.
    pub self_signed: Vec<Algorithm>,
    pub protocols: Protocols,
    /// On QUIC.
    pub early_data: bool,
}

/// For a bundle, both are the same.
#[derive(Clone)]
pub struct KeyFiles {
    pub public: PathBuf,
    pub private: PathBuf,
}

impl Tls {
    /// Gives nothing if no listener speaks TLS.
    pub fn parse(arguments: &Arguments, listen: &Listen, has_acme: bool) -> Result<Option<Self>> {
        let (files, protocols) = (key_files(arguments)?, protocols(arguments, listen)?);
        let kinds = [("tls-self-rsa", Algorithm::Rsa), ("tls-self-ed25519", Algorithm::Ed25519)];
        let mut self_signed: Vec<_> =
            kinds.into_iter().filter_map(|(flag, kind)| arguments.switch(flag).then_some(kind)).collect();
        match (listen.needs_tls(), files.is_empty() && self_signed.is_empty()) {
            (false, true) => return Ok(None),
            (false, false) => {
                log::warn!("the certificate flags have no effect without --bind-tls or --bind-quic");
                return Ok(None);
            }
            (true, true) if !has_acme => self_signed.push(Algorithm::P256),
            (true, _) => {}
        }
        let early_data = !listen.quic.is_empty() && !arguments.switch("early-data-disable");
        Ok(Some(Self { files, self_signed, protocols, early_data }))
    }
}

/// The first `--tls-private` goes with the first `--tls-public`, and so on, wherever they stand.
fn key_files(arguments: &Arguments) -> Result<Vec<KeyFiles>> {
    let mut keys = arguments.paths("tls-private").into_iter();
    let mut files = Vec::new();
    for (flag, public) in arguments.each(&["tls-bundle", "tls-public"]) {
        let public = PathBuf::from(public);
        let Some(private) = (if flag == "tls-bundle" { Some(public.clone()) } else { keys.next() }) else {
            let public = public.display();
            return Err(Error::usage(format!(
                "--tls-public {public} needs a --tls-private; if it holds the key too, use --tls-bundle"
            )));
        };
        files.push(KeyFiles { public, private });
    }
    match keys.next() {
        Some(key) => Err(Error::usage(format!("--tls-private {} needs a --tls-public", key.display()))),
        None => Ok(files),
    }
}

fn protocols(arguments: &Arguments, listen: &Listen) -> Result<Protocols> {
    match (arguments.switch("http1-disable"), arguments.switch("http2-disable")) {
        (true, _) if listen.has(Kind::Plain) => Err(Error::usage(
            "--http1-disable conflicts with --bind, which speaks only HTTP/1.1; use --bind-tls instead",
        )),
        (true, true) if listen.has(Kind::Tls) => Err(Error::usage(
            "--http1-disable with --http2-disable leaves --bind-tls no protocol; drop one of them",
        )),
        (true, _) => Ok(Protocols::Http2),
        (false, true) => Ok(Protocols::Http1),
        (false, false) => Ok(Protocols::Both),
    }
}
