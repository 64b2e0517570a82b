//! The error that ends a program, and the exit code that goes with it.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind};
use std::process::ExitCode;

use crate::log;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// One line that names the thing, the cause and the way out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The command line is wrong: exit code 2.
    Usage(String),
    /// The work could not be done: exit code 1.
    Failure(String),
}

impl Error {
    pub fn usage(message: impl Display) -> Self {
        Self::Usage(message.to_string())
    }

    pub fn failure(message: impl Display) -> Self {
        Self::Failure(humanise(&message.to_string()))
    }

    /// A required flag was not given.
    pub fn missing(flag: &str) -> Self {
        Self::Usage(format!("--{flag} is required; see --help"))
    }

    /// Logs the error and gives the code to exit with.
    pub fn report(&self) -> ExitCode {
        log::error!("{self}");
        ExitCode::from(match self {
            Self::Usage(_) => 2,
            Self::Failure(_) => 1,
        })
    }
}

impl Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (Self::Usage(message) | Self::Failure(message)) = self;
        formatter.write_str(message)
    }
}

impl std::error::Error for Error {}

/// Turns any error into a failure that reads `THING: CAUSE`.
pub trait Context<T> {
    fn context(self, thing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, thing: impl Display) -> Result<T> {
        self.map_err(|cause| Error::failure(format_args!("{thing}: {cause}")))
    }
}

/// Drops the ` (os error 2)` that `io::Error` appends, which tells a person nothing new.
/// Where no remedy follows it, the usual one for that error takes its place.
fn humanise(message: &str) -> String {
    let parts = message.rsplit_once(" (os error ").and_then(|(before, rest)| {
        let (number, after) = rest.split_once(')')?;
        Some((before, io::Error::from_raw_os_error(number.parse().ok()?), after))
    });
    let Some((before, error, after)) = parts else { return message.to_owned() };
    let remedy = match error.kind() {
        _ if !after.is_empty() => after,
        ErrorKind::NotFound | ErrorKind::NotADirectory => "; check the path",
        ErrorKind::IsADirectory => "; name a file",
        ErrorKind::PermissionDenied => "; check the permissions, or run as a user who has them",
        ErrorKind::ReadOnlyFilesystem => "; choose a place that can be written",
        _ => "",
    };
    [before, remedy].concat()
}
