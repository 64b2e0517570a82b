//! The two ways in which a receiver can fail.

use std::io;

use shared::cli::Error;

use crate::deploy::channel::is_loss;

pub(super) enum Failure {
    /// The sender has gone, so what it has sent is kept for its next attempt.
    Lost,
    Refused(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// For the errors of the channel. Those of a file come with its name, as an [`Error`].
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if is_loss(&error) { Self::Lost } else { Self::Refused(Error::failure(error)) }
    }
}
