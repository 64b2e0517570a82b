//! What the client has asked and allowed, against which each frame from the server is checked.

use std::collections::{BTreeMap, VecDeque};

use kawipiko_fuzz::{Answer, Question};
use loona_hpack::Decoder;
use loona_hpack::decoder::DecoderError;
use worker::Handler;

use crate::MAX_PAYLOAD;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RESET: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
const GO_AWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;

pub const END_STREAM: u8 = 1;
const ACK: u8 = 1;
pub const END_HEADERS: u8 = 4;

const FIRST_WINDOW: i64 = 65_535;

#[derive(Clone, Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

pub struct Ledger {
    /// Stream 0 stands for the connection.
    streams: BTreeMap<u32, Stream>,
    initial_window: i64,
    /// The payloads of the SETTINGS frames that await their acknowledgement.
    settings: VecDeque<Vec<u8>>,
    /// Reads the blocks that the server reads, for as long as it is known which those are.
    requests: Option<Decoder<'static>>,
    responses: Decoder<'static>,
    /// From this stream on, no block can be decoded.
    undecodable: u32,
    /// The stream whose response lacks a CONTINUATION frame.
    continuing: Option<u32>,
    last_allowed: u32,
}

#[derive(Default)]
struct Stream {
    question: Option<Question>,
    /// Granted less used, beside the initial window.
    credit: i64,
    block: Vec<u8>,
    answer: Answer,
    has_ended: bool,
    is_reset: bool,
}

impl Ledger {
    pub fn new() -> Self {
        let mut requests = Decoder::new();
        requests.set_max_allowed_table_size(4096);
        Self {
            streams: BTreeMap::new(),
            initial_window: FIRST_WINDOW,
            settings: VecDeque::new(),
            requests: Some(requests),
            responses: Decoder::new(),
            undecodable: u32::MAX,
            continuing: None,
            last_allowed: u32::MAX,
        }
    }

    pub fn lose_track_of_requests(&mut self) {
        self.requests = None;
    }

    pub fn note_block(&mut self, stream: u32, block: &[u8]) {
        let Some(decoder) = &mut self.requests else { return };
        match decoder.decode(block) {
            Ok(fields) => {
                _ = self.streams.entry(stream).or_default().question.get_or_insert(Question(fields))
            }
            // Only that decoder refuses a block with nothing but size updates.
            Err(DecoderError::SizeUpdateAtEnd) => self.requests = None,
            Err(_) => {
                let asked = self.streams.iter().rfind(|(_, stream)| stream.question.is_some());
                (self.requests, self.undecodable) = (None, asked.map_or(0, |(id, _)| id + 1));
            }
        }
    }

    pub fn note_sent(&mut self, frame: &Frame) {
        match (frame.kind, frame.payload.len()) {
            (WINDOW_UPDATE, 4) => {
                self.streams.entry(frame.stream).or_default().credit +=
                    i64::from(number(&frame.payload) << 1 >> 1);
            }
            (SETTINGS, _) if frame.flags & ACK == 0 => self.settings.push_back(frame.payload.clone()),
            _ => {}
        }
    }

    pub fn note_received(&mut self, frame: Frame, handler: &mut Handler) {
        assert_eq!(self.continuing.take(), (frame.kind == CONTINUATION).then_some(frame.stream));
        match (frame.kind, frame.stream, frame.payload.len()) {
            (DATA | HEADERS | CONTINUATION, 1.., _) => self.note_response(frame, handler),
            (RESET, 1.., 4) => self.streams.entry(frame.stream).or_default().is_reset = true,
            (SETTINGS, 0, 0) if frame.flags == ACK => {
                for setting in self.settings.pop_front().unwrap().chunks(6).filter(|it| it[..2] == [0, 4]) {
                    self.initial_window = number(&setting[2..]).into();
                }
            }
            (SETTINGS, 0, length) => assert_eq!(length % 6, 0),
            (GO_AWAY, 0, 8..) => {
                assert!(number(&frame.payload) <= self.last_allowed);
                self.last_allowed = number(&frame.payload);
            }
            (WINDOW_UPDATE, _, 4) => assert!((1..1 << 31).contains(&number(&frame.payload))),
            (PING, 0, 8) => {}
            _ => panic!("{frame:?}"),
        }
    }

    fn note_response(&mut self, Frame { kind, flags, stream: id, payload }: Frame, handler: &mut Handler) {
        assert!(id % 2 == 1 && id <= self.last_allowed);
        if kind == DATA {
            for (id, initial) in [(0, FIRST_WINDOW), (id, self.initial_window)] {
                let credit = &mut self.streams.entry(id).or_default().credit;
                *credit -= payload.len() as i64;
                assert!(initial + *credit >= 0, "the window of stream {id} is exceeded");
            }
        }
        let stream = self.streams.entry(id).or_default();
        assert!(!stream.is_reset && (!stream.has_ended || kind == CONTINUATION));
        assert_eq!(stream.answer.fields.is_empty(), kind != DATA);
        stream.has_ended |= flags & END_STREAM != 0;
        if kind == DATA {
            stream.answer.body.extend(payload);
        } else {
            stream.block.extend(payload);
            if flags & END_HEADERS == 0 {
                self.continuing = Some(id);
                return;
            }
            stream.answer.fields = self.responses.decode(&stream.block).unwrap();
            // A block that is far too long is refused unread.
            assert!(id < self.undecodable || stream.answer.status() == 431);
        }
        if let Some(question) = stream.question.as_ref().filter(|_| stream.has_ended) {
            std::mem::take(&mut stream.answer).assert_answers(question, handler);
        }
    }
}

impl Frame {
    pub fn put(&self, out: &mut Vec<u8>) {
        out.extend(&(self.payload.len() as u32).to_be_bytes()[1..]);
        out.extend([self.kind, self.flags].iter().chain(&self.stream.to_be_bytes()));
        out.extend(&self.payload);
    }

    pub fn take(bytes: &mut &[u8]) -> Self {
        let header = bytes.split_off(..9).unwrap();
        let length = number(header) as usize >> 8;
        assert!(length <= MAX_PAYLOAD);
        let payload = bytes.split_off(..length).unwrap().into();
        Self { kind: header[3], flags: header[4], stream: number(&header[5..]), payload }
    }
}

fn number(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(*bytes.first_chunk().unwrap())
}
