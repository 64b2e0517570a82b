//! Reads and writes frames, and checks what can be checked without any state (RFC 9113, sections 4 and 6).

pub const HEADER_SIZE: usize = 9;

/// The default limit on a payload, which we keep to in both directions.
pub const MAX_PAYLOAD: usize = 16_384;

pub const MAX_STREAM: StreamId = (1 << 31) - 1;

pub type StreamId = u32;

/// A frame from a client.
pub enum Frame<'a> {
    /// Request bodies are discarded, so only the sizes matter. `padding` includes its own length byte.
    Data {
        stream: StreamId,
        length: u32,
        padding: u32,
        end_stream: bool,
    },
    Headers {
        start: BlockStart,
        fragment: &'a [u8],
        end_headers: bool,
    },
    Continuation {
        stream: StreamId,
        fragment: &'a [u8],
        end_headers: bool,
    },
    Reset {
        stream: StreamId,
    },
    Settings(&'a [[u8; 6]]),
    Ping([u8; 8]),
    PingAck([u8; 8]),
    WindowUpdate {
        stream: StreamId,
        increment: u32,
    },
    /// RFC 9218, section 7.1.
    PriorityUpdate {
        stream: StreamId,
        value: &'a [u8],
    },
    /// Wrong in a way that concerns only its stream.
    Faulty {
        stream: StreamId,
        code: Code,
    },
    /// The PRIORITY of RFC 7540, GOAWAY, the acknowledgement of our settings, or an extension.
    Ignored,
}

/// What a HEADERS frame says about its field block.
#[derive(Clone, Copy)]
pub struct BlockStart {
    pub stream: StreamId,
    pub end_stream: bool,
    pub depends_on_itself: bool,
}

/// The error codes that we send (section 7). As the `Err` of a result, one ends the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    NoError = 0,
    Protocol = 1,
    Internal = 2,
    FlowControl = 3,
    StreamClosed = 5,
    FrameSize = 6,
    RefusedStream = 7,
    Cancel = 8,
    Compression = 9,
    EnhanceYourCalm = 11,
}

pub mod kind {
    pub const DATA: u8 = 0;
    pub const HEADERS: u8 = 1;
    pub const PRIORITY: u8 = 2;
    pub const RST_STREAM: u8 = 3;
    pub const SETTINGS: u8 = 4;
    pub const PUSH_PROMISE: u8 = 5;
    pub const PING: u8 = 6;
    pub const GOAWAY: u8 = 7;
    pub const WINDOW_UPDATE: u8 = 8;
    pub const CONTINUATION: u8 = 9;
    pub const PRIORITY_UPDATE: u8 = 0x10;
}

pub mod flag {
    pub const ACK: u8 = 0x01;
    pub const END_STREAM: u8 = 0x01;
    pub const END_HEADERS: u8 = 0x04;
    pub const PADDED: u8 = 0x08;
    pub const PRIORITY: u8 = 0x20;
}

pub mod setting {
    pub const HEADER_TABLE_SIZE: u16 = 1;
    pub const ENABLE_PUSH: u16 = 2;
    pub const MAX_CONCURRENT_STREAMS: u16 = 3;
    pub const INITIAL_WINDOW_SIZE: u16 = 4;
    pub const MAX_FRAME_SIZE: u16 = 5;
    pub const MAX_HEADER_LIST_SIZE: u16 = 6;
    pub const NO_RFC7540_PRIORITIES: u16 = 9;
}

impl<'a> Frame<'a> {
    /// Takes the first frame off `input`, if all of it is there.
    #[inline]
    pub fn take(input: &mut &'a [u8]) -> Result<Option<Self>, Code> {
        let Some((&header, rest)) = input.split_first_chunk::<HEADER_SIZE>() else { return Ok(None) };
        let [high, middle, low, kind, flags, stream @ ..] = header;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        if length > MAX_PAYLOAD {
            return Err(Code::FrameSize);
        }
        let Some((payload, rest)) = rest.split_at_checked(length) else { return Ok(None) };
        *input = rest;
        Self::parse(kind, flags, low_31_bits(stream), payload).map(Some)
    }

    #[inline]
    fn parse(kind: u8, flags: u8, stream: StreamId, payload: &'a [u8]) -> Result<Self, Code> {
        use kind::*;
        let has = |flag| flags & flag != 0;
        Ok(match (kind, stream) {
            (HEADERS, 1..) => {
                let fixed = if has(flag::PRIORITY) { 5 } else { 0 };
                let (priority, fragment) = unpad(flags, fixed, payload)?;
                let depends_on_itself = depends_on(priority, stream);
                let start = BlockStart { stream, end_stream: has(flag::END_STREAM), depends_on_itself };
                Self::Headers { start, fragment, end_headers: has(flag::END_HEADERS) }
            }
            (CONTINUATION, 1..) => {
                Self::Continuation { stream, fragment: payload, end_headers: has(flag::END_HEADERS) }
            }
            (DATA, 1..) => {
                let length = unpad(flags, 0, payload)?.1.len() as u32;
                let padding = payload.len() as u32 - length;
                Self::Data { stream, length, padding, end_stream: has(flag::END_STREAM) }
            }
            (PRIORITY, 1..) if payload.len() != 5 => Self::Faulty { stream, code: Code::FrameSize },
            (PRIORITY, 1..) if depends_on(payload, stream) => Self::Faulty { stream, code: Code::Protocol },
            (PRIORITY, 1..) => Self::Ignored,
            (RST_STREAM, 1..) => exactly::<4>(payload).map(|_| Self::Reset { stream })?,
            (SETTINGS, 0) if has(flag::ACK) => exactly::<0>(payload).map(|_| Self::Ignored)?,
            (SETTINGS, 0) => match payload.as_chunks() {
                (settings, []) => Self::Settings(settings),
                _ => return Err(Code::FrameSize),
            },
            (PING, 0) if has(flag::ACK) => Self::PingAck(exactly(payload)?),
            (PING, 0) => Self::Ping(exactly(payload)?),
            (GOAWAY, 0) if payload.len() < 8 => return Err(Code::FrameSize),
            (GOAWAY, 0) => Self::Ignored,
            (WINDOW_UPDATE, _) => match (stream, low_31_bits(exactly(payload)?)) {
                (0, 0) => return Err(Code::Protocol),
                (_, 0) => Self::Faulty { stream, code: Code::Protocol },
                (_, increment) => Self::WindowUpdate { stream, increment },
            },
            (PRIORITY_UPDATE, 0) => {
                let (&stream, value) = payload.split_first_chunk().ok_or(Code::FrameSize)?;
                Self::PriorityUpdate { stream: low_31_bits(stream), value }
            }
            (PUSH_PROMISE, _) => return Err(Code::Protocol),
            (DATA | HEADERS | PRIORITY | RST_STREAM | CONTINUATION, 0) => return Err(Code::Protocol),
            (SETTINGS | PING | GOAWAY | PRIORITY_UPDATE, 1..) => return Err(Code::Protocol),
            _ => Self::Ignored,
        })
    }
}

#[inline]
pub fn header(kind: u8, flags: u8, stream: StreamId, length: usize) -> [u8; HEADER_SIZE] {
    let [_, high, middle, low] = (length as u32).to_be_bytes();
    let [a, b, c, d] = stream.to_be_bytes();
    [high, middle, low, kind, flags, a, b, c, d]
}

pub fn put(out: &mut Vec<u8>, kind: u8, flags: u8, stream: StreamId, payload: &[u8]) {
    out.extend_from_slice(&header(kind, flags, stream, payload.len()));
    out.extend_from_slice(payload);
}

pub fn put_settings(out: &mut Vec<u8>, settings: &[(u16, u32)]) {
    out.extend_from_slice(&header(kind::SETTINGS, 0, 0, settings.len() * 6));
    for (setting, value) in settings {
        out.extend_from_slice(&setting.to_be_bytes());
        out.extend_from_slice(&value.to_be_bytes());
    }
}

pub fn put_reset(out: &mut Vec<u8>, stream: StreamId, code: Code) {
    put(out, kind::RST_STREAM, 0, stream, &(code as u32).to_be_bytes());
}

pub fn put_window_update(out: &mut Vec<u8>, stream: StreamId, increment: u32) {
    put(out, kind::WINDOW_UPDATE, 0, stream, &increment.to_be_bytes());
}

pub fn put_go_away(out: &mut Vec<u8>, last_stream: StreamId, code: Code) {
    put(out, kind::GOAWAY, 0, 0, [last_stream, code as u32].map(u32::to_be_bytes).as_flattened());
}

/// Frames the field block that ends `out`. Room for one frame header was left before it, at `start`.
#[inline]
pub fn finish_headers(out: &mut Vec<u8>, start: usize, stream: StreamId, end_stream: bool) {
    let flags = if end_stream { flag::END_STREAM } else { 0 };
    let (room, block) = out[start..].split_at_mut(HEADER_SIZE);
    if block.len() <= MAX_PAYLOAD {
        return room.copy_from_slice(&header(kind::HEADERS, flags | flag::END_HEADERS, stream, block.len()));
    }
    room.copy_from_slice(&header(kind::HEADERS, flags, stream, MAX_PAYLOAD));
    continue_headers(out, start + HEADER_SIZE + MAX_PAYLOAD, stream);
}

#[cold]
fn continue_headers(out: &mut Vec<u8>, from: usize, stream: StreamId) {
    let rest = out.split_off(from);
    let mut fragments = rest.chunks(MAX_PAYLOAD).peekable();
    while let Some(fragment) = fragments.next() {
        let flags = if fragments.peek().is_none() { flag::END_HEADERS } else { 0 };
        put(out, kind::CONTINUATION, flags, stream, fragment);
    }
}

/// Splits a payload into its `fixed` leading bytes and its content, dropping any padding.
#[inline]
fn unpad(flags: u8, fixed: usize, payload: &[u8]) -> Result<(&[u8], &[u8]), Code> {
    let (&padding, payload) = match flags & flag::PADDED {
        0 => (&0, payload),
        _ => payload.split_first().ok_or(Code::FrameSize)?,
    };
    let (fixed, padded) = payload.split_at_checked(fixed).ok_or(Code::FrameSize)?;
    let content = padded.len().checked_sub(padding.into()).and_then(|length| padded.get(..length));
    Ok((fixed, content.ok_or(Code::Protocol)?))
}

fn depends_on(priority: &[u8], stream: StreamId) -> bool {
    priority.first_chunk().is_some_and(|&dependency| low_31_bits(dependency) == stream)
}

fn exactly<const N: usize>(payload: &[u8]) -> Result<[u8; N], Code> {
    payload.try_into().map_err(|_| Code::FrameSize)
}

fn low_31_bits(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & !(1 << 31)
}
