//! Carries frames to the connection and back, as the event loop would.

use std::time::Duration;

use kawipiko_fuzz::site::{self, PEER};
use worker::h2::Connection;
use worker::{Handler, Output};

use crate::MAX_PAYLOAD;
use crate::ledger::{CONTINUATION, Frame, HEADERS, Ledger, SETTINGS};

pub struct Client {
    pub ledger: Ledger,
    connection: Connection,
    handler: Handler,
    output: Output,
    unsent: Vec<u8>,
    unread: Vec<u8>,
}

impl Client {
    pub fn new(delayed: bool) -> Self {
        let (handler, mut output) = (site::handler(delayed), Output::default());
        let connection = Connection::new(handler.now(), &mut output);
        let unsent = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into();
        let mut client =
            Self { ledger: Ledger::new(), connection, handler, output, unsent, unread: Vec::new() };
        client.queue(Frame { kind: SETTINGS, flags: 0, stream: 0, payload: Vec::new() });
        client
    }

    pub fn is_finished(&self) -> bool {
        self.connection.is_finished()
    }

    pub fn queue(&mut self, frame: Frame) {
        if matches!(frame.kind, HEADERS | CONTINUATION) {
            self.ledger.lose_track_of_requests();
        }
        self.queue_fragment(frame);
    }

    /// For a part of a block that the ledger has been shown.
    pub fn queue_fragment(&mut self, frame: Frame) {
        self.ledger.note_sent(&frame);
        frame.put(&mut self.unsent);
    }

    /// Sends all that is queued but the last `withheld` bytes, and reads until the server falls silent.
    pub fn exchange(&mut self, withheld: usize) {
        self.unread.extend(self.unsent.drain(..self.unsent.len().saturating_sub(withheld)));
        loop {
            let consumed = self.connection.receive(&self.unread, &PEER, &mut self.handler, &mut self.output);
            self.unread.drain(..consumed);
            self.connection.transmit(&mut self.handler, &mut self.output);
            if self.output.is_empty() {
                break;
            }
            assert!(self.output.buffer().len() < 128 << 10 && self.output.len() < 1 << 20);
            self.read();
        }
        assert!(self.unread.len() < 9 + MAX_PAYLOAD && !self.connection.wants_transmit());
    }

    pub fn drain(&mut self) {
        self.connection.drain(self.handler.now(), &mut self.output);
    }

    pub fn wait(&mut self, duration: Duration) {
        let until = self.handler.now() + duration;
        while let Some(deadline) = self.connection.deadline(self.handler.settings())
            && deadline <= until
            && !self.is_finished()
        {
            self.handler.set_now(deadline.max(self.handler.now()));
            self.connection.expire(&PEER, &mut self.handler, &mut self.output);
            let next = self.connection.deadline(self.handler.settings());
            assert!(next.is_none_or(|next| next > deadline), "the loop would spin");
            self.read();
            self.exchange(usize::MAX);
        }
        self.handler.set_now(until);
    }

    fn read(&mut self) {
        let bytes = self.output.chunks().collect::<Vec<_>>().concat();
        self.output.clear();
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            self.ledger.note_received(Frame::take(&mut rest), &mut self.handler);
        }
    }
}
