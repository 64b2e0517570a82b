//! Decides whether a request is ready and well formed, and has the handler answer it (RFC 9114, section 4.1).
//!
//! The encoded head of a reply is left in the scratch buffer.

use shared::fields::Qpack;

use super::incoming::Incoming;
use super::qpack::Decoder;
use super::{Code, Context, End, Fault};
use crate::http::fields::section::{Field, Malformed, Section};
use crate::http::handler::Reply;
use crate::http::request::{Request, Version};
use crate::limits::MAX_BODY;

/// Feeds a stream's next bytes to its request. Gives nothing while the answer depends on what is yet to come,
/// from the client or from the disk.
pub fn attempt<T>(
    incoming: &mut Incoming,
    input: &[u8],
    end: End,
    waste: &mut u32,
    context: &mut Context<'_, T>,
) -> Result<Option<Reply>, Fault> {
    let had_head = incoming.has_head() && incoming.cold.take().is_none();
    incoming.receive(input, waste)?;
    let has_overrun = incoming.body_length > MAX_BODY as u64;
    match end {
        End::Reset => return Err(Fault::Stream(Code::RequestIncomplete)),
        End::Finished => incoming.finish()?,
        // A head is checked as it arrives, and decoded again at the end: few requests come in two parts.
        End::Open if has_overrun || !had_head && incoming.has_head() => {}
        End::Open => return Ok(None),
    }
    let Context { peer, handler, scratch, .. } = context;
    let mut refusal = has_overrun.then_some(413);
    if let Some(trailers) = incoming.trailers.as_ref().filter(|_| end == End::Finished) {
        refusal = refusal.or(decode(&mut scratch.decoder, trailers)?.finish_trailers()?);
    }
    let section = decode(&mut scratch.decoder, &incoming.head)?;
    let head = section.finish()?;
    scratch.response.clear();
    if let Some(status) = head.refusal.or(refusal) {
        return Ok(Some(handler.refuse(&mut Qpack, status, &section.request, peer, &mut scratch.response)));
    }
    match head.content_length {
        _ if end == End::Open && !head.awaits_answer => Ok(None),
        Some(length) if end == End::Finished && length != incoming.body_length => Err(Malformed.into()),
        _ => {
            let reply = handler.handle(&mut Qpack, &section.request, peer, &mut scratch.response);
            incoming.cold = reply.is_none().then_some(end);
            Ok(reply)
        }
    }
}

/// For a request with more fields than we read.
pub fn refuse_unread<T>(context: &mut Context<'_, T>) -> Reply {
    context.scratch.response.clear();
    context.handler.refuse(
        &mut Qpack,
        431,
        &Request::new(Version::Http3),
        &context.peer,
        &mut context.scratch.response,
    )
}

#[inline]
fn decode<'a>(decoder: &'a mut Decoder, encoded: &[u8]) -> Result<Section<'a>, Fault> {
    let mut section = Section::new(Version::Http3);
    for (name, value) in decoder.decode(encoded)? {
        section.add(Field::new(name, value));
    }
    Ok(section)
}

impl From<Malformed> for Fault {
    fn from(Malformed: Malformed) -> Self {
        Self::Stream(Code::MessageError)
    }
}
