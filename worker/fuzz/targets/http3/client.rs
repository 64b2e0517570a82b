//! Gives the connection its turns, as a QUIC endpoint would, and checks each response that ends.

use std::time::Duration;

use kawipiko_fuzz::site::{self, PEER};
use kawipiko_fuzz::{Answer, Fields, Question};
use worker::Handler;
use worker::h3::{CONTROL_STREAM, Code, Connection, Context, End, Scratch};

use crate::wire::{DATA, GOAWAY, HEADERS, SETTINGS, Stream, Wire, frames, take_integer};

pub struct Client {
    connection: Connection,
    handler: Handler,
    scratch: Scratch,
    wire: Wire,
    is_closed: bool,
}

impl Client {
    pub fn new(delayed: bool, credit: usize) -> Self {
        let handler = site::handler(delayed);
        let (connection, wire) = (Connection::new(handler.now()), Wire { credit, ..Wire::default() });
        Self { connection, handler, scratch: Scratch::default(), wire, is_closed: false }
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Delivers `bytes` in two pieces. Like QUIC, it delivers nothing after an end or a stop.
    pub fn send(&mut self, id: u64, bytes: &[u8], end: End, cut: usize) {
        let (first, second) = bytes.split_at(cut.min(bytes.len()));
        for (bytes, end) in [(first, End::Open), (second, end)].into_iter().skip((cut == 0).into()) {
            let stream = self.wire.streams.entry(id).or_default();
            if !stream.is_deaf {
                stream.is_deaf = end != End::Open;
                stream.request.extend(bytes);
                self.turn(|connection, context| connection.receive(id, bytes, end, context));
            }
        }
    }

    pub fn cancel(&mut self, id: u64) {
        self.turn(|connection, context| connection.cancel(id, context));
    }

    pub fn drain(&mut self) {
        self.turn(|connection, context| {
            connection.drain(context);
            Ok(())
        });
    }

    pub fn grant(&mut self, credit: usize) {
        self.wire.credit += credit;
        self.connection.unblock();
        self.turn(|_, _| Ok(()));
    }

    /// Acknowledges every stream that the server has ended.
    pub fn acknowledge(&mut self) {
        self.wire.streams.values_mut().for_each(|stream| stream.is_acknowledged = stream.has_ended);
        self.turn(|_, _| Ok(()));
    }

    pub fn wait(&mut self, duration: Duration) {
        let until = self.handler.now() + duration;
        while let Some(deadline) = self.connection.deadline(self.handler.settings())
            && deadline <= until
            && !self.is_closed
        {
            self.handler.set_now(deadline.max(self.handler.now()));
            self.turn(|_, _| Ok(()));
            let next = self.connection.deadline(self.handler.settings());
            assert!(self.is_closed || next.is_none_or(|next| next > deadline), "the loop would spin");
        }
        self.handler.set_now(until);
    }

    fn turn(&mut self, event: impl FnOnce(&mut Connection, &mut Context<'_, &mut Wire>) -> Result<(), Code>) {
        let Self { connection, handler, scratch, wire, is_closed: is_closed @ false } = self else {
            return;
        };
        let (now, credit) = (handler.now(), wire.credit);
        let mut context = Context { transport: &mut *wire, now, peer: PEER, handler, scratch };
        *is_closed = event(connection, &mut context).and_then(|()| connection.advance(&mut context)).is_err();
        while !*is_closed && connection.refill(5000, now, context.handler, &mut context.transport) {}
        connection.sent(credit - wire.credit, now);
        for id in wire.finished.drain(..) {
            check_response(wire.streams.get_mut(&id).unwrap(), handler);
        }
        if let Some(control) = wire.streams.get(&CONTROL_STREAM) {
            check_control(&control.response);
        }
    }
}

fn check_response(stream: &mut Stream, handler: &mut Handler) {
    let response = std::mem::take(&mut stream.response);
    let (parts, rest) = frames(&response);
    let [(HEADERS, head), body @ ..] = &parts[..] else { panic!("a response without a head") };
    assert!(rest.is_empty() && body.iter().all(|&(kind, _)| kind == DATA));
    let body = body.iter().map(|&(_, payload)| payload).collect::<Vec<_>>().concat();
    let answer = Answer { fields: decode(head), body };
    // The head of such a request need not have been read.
    if !matches!(answer.status(), 413 | 431) {
        let (_, section) = frames(&stream.request).0.into_iter().find(|&(kind, _)| kind == HEADERS).unwrap();
        answer.assert_answers(&Question(decode(section)), handler);
    }
}

/// The settings come first, and no GOAWAY takes back what an earlier one has refused.
fn check_control(bytes: &[u8]) {
    let mut last_allowed = u64::MAX;
    for (position, (kind, mut payload)) in
        frames(bytes.get(1..).unwrap_or_default()).0.into_iter().enumerate()
    {
        assert_eq!(position == 0, kind == SETTINGS);
        if kind == GOAWAY {
            let stream = take_integer(&mut payload).unwrap();
            assert!(stream.is_multiple_of(4) && stream <= std::mem::replace(&mut last_allowed, stream));
        }
    }
}

fn decode(mut section: &[u8]) -> Fields {
    let fields = qpack::decode_stateless(&mut section, u64::MAX).unwrap().fields;
    fields.into_iter().map(|field| (field.name.into(), field.value.into())).collect()
}
