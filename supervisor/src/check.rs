//! `--check`: finds what would stop a start, without binding or writing, since the server may be running.

use std::io::{self, ErrorKind};
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};
use shared::cli::{Context, Result};
use shared::log;
use worker::SharedMemory;

use crate::acme::Acme;
use crate::listen::Sockets;
use crate::load::keys::TlsKeys;
use crate::load::{self, Instruments};
use crate::options::Options;
use crate::service::capacity;
use crate::sites::Sites;

pub fn run(options: &Options) -> Result<()> {
    Sockets::check(&options.listen)?;
    let keys = options.tls.as_ref().map(|tls| TlsKeys::new(tls, &mut SharedMemory::default())).transpose()?;
    let mut acme =
        options.acme.as_ref().map(|acme| Acme::open(acme, &mut SharedMemory::default())).transpose()?;
    acme.iter().try_for_each(Acme::check)?;
    for (flag, path) in options.written_files() {
        check_writable(path).context(format_args!("--{flag} {}", path.display()))?;
    }
    let mut sites = Sites::new(options, None, &mut SharedMemory::default(), Vec::new())?;
    let (sockets, inherited) = (&mut Sockets::default(), std::iter::empty());
    load::load(
        options,
        sockets,
        keys.as_ref(),
        acme.as_mut(),
        sites.as_mut(),
        inherited,
        Instruments::default(),
    )?;
    capacity::warn(options);
    log::info!("the configuration is good");
    Ok(())
}

fn check_writable(path: &Path) -> io::Result<()> {
    match path.metadata() {
        Ok(found) if found.is_dir() => Err(Errno::EISDIR.into()),
        Ok(_) => Ok(access(path, AccessFlags::W_OK)?),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        Err(_) => Ok(access(&Path::new(".").join(path).with_file_name("."), AccessFlags::W_OK)?),
    }
}
