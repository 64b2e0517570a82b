//! The loop of one thread: wait, then give everything that is ready one bounded turn.

mod acceptor;
mod connections;
mod crew;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind, Read};
use std::time::Instant;

use acceptor::Acceptor;
use connections::Connections;
pub(crate) use crew::Crew;
use mio::net::UnixStream;
use mio::{Events, Interest, Poll, Token, Waker};

use crate::control::Order;
use crate::tcp::Workspace;
use crate::tls::Tls;
use crate::{Responder, Service, Station, quic};

/// Tokens below this are connections.
const FIRST_LISTENER: usize = 1 << 29;
const FIRST_QUIC: usize = 1 << 30;
const WAKER: usize = 1 << 31;
const CONTROL: usize = WAKER + 1;

const MAX_EVENTS: usize = 256;

pub(crate) struct EventLoop {
    poll: Poll,
    workspace: Workspace,
    acceptor: Acceptor,
    connections: Connections,
    /// Until it has drained.
    quic: Option<quic::Server>,
    /// The first thread listens to the supervisor for all.
    control: Option<UnixStream>,
    obeyed: Option<Order>,
    drained: bool,
    shortages_seen: usize,
}

impl EventLoop {
    pub fn new(service: &'static Service, tls: Option<&Tls>, station: Station) -> io::Result<(Self, Waker)> {
        let (poll, now) = (Poll::new()?, Instant::now());
        let registry = poll.registry();
        let waker = Waker::new(registry, Token(WAKER))?;
        let quic = station.quic.zip(tls).map(|(station, tls)| {
            quic::Server::new(station, tls.quic.clone(), &service.settings, registry, Token(FIRST_QUIC))
        });
        let event_loop = Self {
            workspace: Workspace::new(Responder::new(service, station.counters, now)),
            acceptor: Acceptor::new(station.listeners, tls.map(|tls| &tls.tcp), registry, FIRST_LISTENER)?,
            connections: Connections::new(registry.try_clone()?, now),
            quic: quic.transpose()?,
            poll,
            control: None,
            obeyed: None,
            drained: false,
            shortages_seen: 0,
        };
        Ok((event_loop, waker))
    }

    pub fn listen_to(&mut self, control: std::os::unix::net::UnixStream) -> io::Result<&UnixStream> {
        control.set_nonblocking(true)?;
        let control = self.control.insert(UnixStream::from_std(control));
        self.poll.registry().register(control, Token(CONTROL), Interest::READABLE)?;
        Ok(control)
    }

    /// Returns when the whole crew has drained or must halt.
    pub fn run(mut self, crew: &Crew) -> io::Result<()> {
        let mut events = Events::with_capacity(MAX_EVENTS);
        while crew.order() != Some(Order::Halt) {
            self.turn(&mut events, crew)?;
        }
        Ok(())
    }

    fn turn(&mut self, events: &mut Events, crew: &Crew) -> io::Result<()> {
        self.wait(events)?;
        for event in &*events {
            match event.token().0 {
                ..FIRST_LISTENER => self.connections.handle(event, &mut self.workspace),
                FIRST_QUIC..WAKER => self.quic.iter_mut().for_each(|quic| quic.ready(event.token())),
                WAKER => {}
                CONTROL => self.take_orders(crew),
                listener => self.acceptor.note(listener - FIRST_LISTENER),
            }
        }
        // Whoever connects after a reload was announced must reach the new generation.
        if crew.order().is_none() {
            self.acceptor.turn(&mut self.connections, &mut self.workspace, crew);
        }
        self.connections.turn(&mut self.workspace);
        self.follow(crew)?;
        if let Some(quic) = &mut self.quic {
            quic.turn(&mut self.workspace.responder);
        }
        self.report_if_drained(crew);
        Ok(())
    }

    fn wait(&mut self, events: &mut Events) -> io::Result<()> {
        let now = Instant::now();
        let quic = self.quic.as_ref().and_then(|quic| quic.deadline(now));
        let deadline = [self.acceptor.deadline(), self.workspace.responder.deadline(), quic]
            .into_iter()
            .flatten()
            .fold(self.connections.deadline(now), Ord::min);
        match self.poll.poll(events, Some(deadline.saturating_duration_since(now))) {
            Err(error) if error.kind() == ErrorKind::Interrupted => events.clear(),
            result => result?,
        }
        self.workspace.responder.set_now(Instant::now());
        self.workspace.responder.counters().beats.add(1);
        Ok(())
    }

    fn take_orders(&mut self, crew: &Crew) {
        let Some(control) = &mut self.control else { return };
        let mut byte = [0];
        loop {
            match control.read(&mut byte) {
                Ok(1) => Order::from_byte(byte[0]).into_iter().for_each(|order| crew.give(order)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                // The supervisor is dead, and nobody would ever stop us.
                _ => return crew.give(Order::Halt),
            }
        }
    }

    fn follow(&mut self, crew: &Crew) -> io::Result<()> {
        if std::mem::replace(&mut self.shortages_seen, crew.shortages()) != self.shortages_seen {
            self.connections.shed(&mut self.workspace);
        }
        let order = crew.order();
        if order != self.obeyed && order != Some(Order::Halt) {
            if order == Some(Order::Stop) {
                self.workspace.responder.stop();
                self.acceptor.empty_queues(&mut self.connections, &mut self.workspace);
            }
            if std::mem::replace(&mut self.obeyed, order).is_none() {
                self.acceptor.close(self.poll.registry())?;
                self.connections.drain(&mut self.workspace);
            }
            match &mut self.quic {
                Some(quic) if order == Some(Order::Stop) => quic.stop(self.workspace.responder.now()),
                Some(quic) => quic.drain(self.workspace.responder.now(), self.poll.registry())?,
                None => {}
            }
        }
        Ok(())
    }

    fn report_if_drained(&mut self, crew: &Crew) {
        self.quic.take_if(|quic| quic.is_done());
        let is_empty = self.obeyed.is_some() && self.connections.is_empty() && self.quic.is_none();
        if is_empty && !std::mem::replace(&mut self.drained, true) {
            crew.report_drained();
        }
    }
}
