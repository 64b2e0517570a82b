//! Messages for the operator: one line each, in one write, so that processes never mix their lines.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock};

pub use crate::compat::{count_warning, warnings};
pub use crate::{log_debug as debug, log_error as error, log_info as info, log_warn as warn};

/// How much a message matters, the most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

static LEVEL: AtomicU8 = AtomicU8::new(Level::Info as u8);
static PROGRAM: RwLock<&str> = RwLock::new("kawipiko");
static SINK: RwLock<Option<Sink>> = RwLock::new(None);

/// Takes each message in place of standard error: its level, the program's name, and its text.
pub type Sink = Box<dyn Fn(Level, &str, &str) + Send + Sync>;

/// Hides every message that matters less than `level`. The default is [`Level::Info`].
pub fn set_level(level: Level) {
    LEVEL.store(level as u8, Relaxed);
}

#[inline]
pub fn enabled(level: Level) -> bool {
    level as u8 <= LEVEL.load(Relaxed)
}

/// Sends messages to `sink` from now on, or to standard error again.
pub fn redirect(sink: Option<Sink>) {
    *SINK.write().unwrap_or_else(PoisonError::into_inner) = sink;
}

/// Sets the name that starts each line.
pub(crate) fn set_program(name: &'static str) {
    *PROGRAM.write().unwrap_or_else(PoisonError::into_inner) = name;
}

/// Logs a message whatever the level in force; the macros check that first.
#[cold]
pub fn write(level: Level, message: fmt::Arguments) {
    let program = *PROGRAM.read().unwrap_or_else(PoisonError::into_inner);
    let text = render(level, message);
    match &*SINK.read().unwrap_or_else(PoisonError::into_inner) {
        Some(sink) => sink(level, program, &text),
        // There is nowhere left to report that standard error is closed.
        None => drop(io::stderr().write_all(format!("{program}: {text}\n").as_bytes())),
    }
}

/// Escapes control characters, so that a file name or a request can neither forge a line nor drive a terminal.
fn render(level: Level, message: fmt::Arguments) -> String {
    let mut text = String::from(match level {
        Level::Error | Level::Info => "",
        Level::Warn => "warning: ",
        Level::Debug => "debug: ",
    });
    for character in message.to_string().chars() {
        if character.is_control() {
            let _ = write!(text, "{}", character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}

#[doc(hidden)]
#[macro_export]
macro_rules! log_at {
    ($level:ident, $($message:tt)+) => {
        if $crate::log::enabled($crate::log::Level::$level) {
            $crate::log::write($crate::log::Level::$level, format_args!($($message)+))
        }
    };
}

/// Logs a failure. Even `--quiet` shows it.
#[doc(hidden)]
#[macro_export]
macro_rules! log_error {
    ($($message:tt)+) => { $crate::log_at!(Error, $($message)+) };
}

/// Logs something that is probably a mistake, but does not stop the work.
#[doc(hidden)]
#[macro_export]
macro_rules! log_warn {
    ($($message:tt)+) => {{
        $crate::log::count_warning();
        $crate::log_at!(Warn, $($message)+)
    }};
}

/// Logs an ordinary event.
#[doc(hidden)]
#[macro_export]
macro_rules! log_info {
    ($($message:tt)+) => { $crate::log_at!(Info, $($message)+) };
}

/// Logs a detail that only `--debug` shows.
#[doc(hidden)]
#[macro_export]
macro_rules! log_debug {
    ($($message:tt)+) => { $crate::log_at!(Debug, $($message)+) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hostile_name_stays_on_its_line() {
        let name = "café\nforged\x1b[2J\u{9b}";
        assert_eq!(render(Level::Warn, format_args!("{name}")), r"warning: café\nforged\u{1b}[2J\u{9b}");
    }
}
