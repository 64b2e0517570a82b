//! Finds the end of a chunked request body (RFC 9112, section 7.1).
//!
//! It is strict about line ends, since a proxy in front that read them otherwise would see another request.

use super::Incomplete::{self, Partial, Refused};
use crate::limits::MAX_BODY;

/// Bounds a body together with its chunk sizes, extensions and trailers.
pub(super) const MAX_FRAMED: usize = 2 * MAX_BODY;

pub(super) fn length(input: &[u8]) -> Result<usize, Incomplete> {
    let framed = &input[..input.len().min(MAX_FRAMED)];
    match skip_body(framed) {
        Ok(rest) => Ok(framed.len() - rest.len()),
        Err(Partial) if framed.len() == MAX_FRAMED => Err(Refused(413)),
        Err(incomplete) => Err(incomplete),
    }
}

fn skip_body(mut input: &[u8]) -> Result<&[u8], Incomplete> {
    let mut room = MAX_BODY;
    loop {
        let size = chunk_size(line(&mut input)?).ok_or(Refused(400))?;
        if size == 0 {
            break;
        }
        room = room.checked_sub(size).ok_or(Refused(413))?;
        input = input.get(size..).ok_or(Partial)?;
        if !line(&mut input)?.is_empty() {
            return Err(Refused(400));
        }
    }
    loop {
        match line(&mut input)? {
            b"" => return Ok(input),
            trailer if is_field(trailer) => {}
            _ => return Err(Refused(400)),
        }
    }
}

fn chunk_size(line: &[u8]) -> Option<usize> {
    let mut digits = line.iter().map_while(|&byte| char::from(byte).to_digit(16)).peekable();
    digits.peek()?;
    let add = |(count, size): (usize, usize), digit| {
        (count + 1, size.saturating_mul(16).saturating_add(digit as usize))
    };
    let (count, size) = digits.fold((0, 0), add);
    (count == line.len() || line[count..].trim_ascii_start().starts_with(b";")).then_some(size)
}

fn is_field(line: &[u8]) -> bool {
    memchr::memchr(b':', line)
        .is_some_and(|colon| colon > 0 && line[..colon].iter().all(u8::is_ascii_graphic))
}

fn line<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Incomplete> {
    let end = input.iter().position(|&byte| byte.is_ascii_control() && byte != b'\t').ok_or(Partial)?;
    match input.split_at(end) {
        (line, [b'\r', b'\n', rest @ ..]) => {
            *input = rest;
            Ok(line)
        }
        (_, b"\r") => Err(Partial),
        _ => Err(Refused(400)),
    }
}
