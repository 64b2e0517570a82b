//! The files below `--acme-state`. Only their owner may read them, and each is written by rename.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use instant_acme::Key;
use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};
use rustls::pki_types::PrivatePkcs8KeyDer;
use shared::cli::{Context, Error, Result};
use shared::log;
use worker::tls::PemFile;

use super::held::Held;
use super::schedule::Schedule;
use crate::options;

const ACCOUNT_KEY: &str = "account.key";
pub const CERTIFICATE: &str = "certificate.pem";
/// The one before, while it has a name that the last lacks.
pub const EARLIER: &str = "earlier.pem";
const SITES: &str = "sites";
const SCHEDULE: &str = "schedule.json";

/// Far more than any of the files holds.
const MAX_FILE: u64 = 1 << 20;

pub type AccountKey = PrivatePkcs8KeyDer<'static>;

/// Each authority has a folder of its own, so that a certificate from a staging one is never taken for real.
/// It holds the account and the certificate of `--domain`, and a folder for that of each site.
pub struct Store {
    folder: PathBuf,
}

impl Store {
    pub fn new(options: &options::Acme) -> Self {
        let name = options.directory.to_string();
        let is_separator = |character: char| !character.is_ascii_alphanumeric() && !".-".contains(character);
        let name = name.trim_start_matches("https://").trim_end_matches('/').replace(is_separator, "_");
        Self { folder: options.state.join(name) }
    }

    /// `name` is a host's, so it cannot lead out of the folder.
    pub fn of_site(&self, name: &str) -> Self {
        Self { folder: self.folder.join(SITES).join(name) }
    }

    /// This schedule, and those of all sites that have done anything within `age`, even if they have gone since.
    pub fn recent_schedules(&self, age: Duration) -> impl Iterator<Item = Schedule> {
        let sites = fs::read_dir(self.folder.join(SITES)).into_iter().flatten().flatten();
        let is_recent = move |site: &fs::DirEntry| {
            site.metadata()
                .and_then(|it| it.modified())
                .is_ok_and(|time| !time.elapsed().is_ok_and(|it| it > age))
        };
        let folders = sites.filter(is_recent).map(|site| site.path()).chain([self.folder.clone()]);
        folders.filter_map(|folder| Self { folder }.schedule().ok().flatten())
    }

    /// Finds out, without writing, whether the folder could be made and written to.
    pub fn check(&self) -> io::Result<()> {
        let nearest = self.folder.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
        if !nearest.is_dir() {
            return Err(Errno::ENOTDIR.into());
        }
        Ok(access(nearest, AccessFlags::W_OK | AccessFlags::X_OK)?)
    }

    pub fn schedule(&self) -> Result<Option<Schedule>> {
        let parse = |text: String| serde_json::from_str(&text).context(self.damaged(SCHEDULE));
        self.read(SCHEDULE)?.map(parse).transpose()
    }

    pub fn save_schedule(&self, schedule: &Schedule) -> Result<()> {
        self.write(SCHEDULE, &serde_json::to_string(schedule).map_err(Error::failure)?)
    }

    /// One that is `known` is not parsed again.
    pub fn certificate(&self, name: &str, known: Option<&Held>) -> Result<Option<Held>> {
        let parse = |text: String| match known {
            Some(known) if *known.bundle.pem == text => Ok(known.clone()),
            _ => Held::parse(text, &self.folder.join(name)),
        };
        self.read(name)?.map(parse).transpose()
    }

    /// The chain and its key are one file, so that they can never be out of step.
    pub fn save_certificate(&self, name: &str, held: &Held) -> Result<()> {
        self.write(name, &held.bundle.pem)
    }

    pub fn account_key(&self) -> Result<Option<AccountKey>> {
        self.read(ACCOUNT_KEY)?.map(|text| self.parse_key(&text)).transpose()
    }

    /// Makes a key if there is none, and has it on disk before any authority sees it. A damaged one is set aside,
    /// never overwritten. One that cannot be read just now is left alone.
    pub fn usable_account_key(&self, now: u64) -> Result<AccountKey> {
        match self.read(ACCOUNT_KEY)?.map(|text| self.parse_key(&text)) {
            Some(Ok(key)) => return Ok(key),
            Some(Err(cause)) => {
                let path = self.folder.join(ACCOUNT_KEY);
                let aside = self.folder.join(format!("{ACCOUNT_KEY}.damaged-{now}"));
                fs::rename(&path, &aside).context(path.display())?;
                log::error!("acme: {cause}; moved it to {}, and starting a new account", aside.display());
            }
            None => {}
        }
        let text = new_key().context("cannot make an account key")?;
        self.write(ACCOUNT_KEY, &text)?;
        self.parse_key(&text)
    }

    fn parse_key(&self, text: &str) -> Result<AccountKey> {
        let key =
            PemFile::parse(text.into()).and_then(|file| Ok(file.private_key()?.secret_der().to_vec().into()));
        let key = key.ok().filter(|key: &AccountKey| Key::from_pkcs8_der(key.clone_key()).is_ok());
        key.ok_or("it holds no P-256 key in PKCS#8 form").context(self.damaged(ACCOUNT_KEY))
    }

    fn damaged(&self, name: &str) -> String {
        format!("{} is damaged", self.folder.join(name).display())
    }

    fn read(&self, name: &str) -> Result<Option<String>> {
        let (path, mut bytes) = (self.folder.join(name), Vec::new());
        // Opening a FIFO would otherwise wait for a writer.
        let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path);
        match opened.and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes)) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            read => read.map(|_| Some(String::from_utf8_lossy(&bytes).into_owned())).context(path.display()),
        }
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        let path = self.folder.join(name);
        let write = || -> io::Result<()> {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
            let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            File::open(&self.folder)?.sync_all()
        };
        write().context(format_args!("cannot write {}", path.display()))
    }
}

/// In PEM form. P-256 is the one kind that every authority and every browser takes.
pub fn new_key() -> Result<String, rcgen::Error> {
    Ok(rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?.serialize_pem())
}
