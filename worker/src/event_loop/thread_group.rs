//! The little that the threads of a worker tell each other. None of it is on the path of a request.

use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::SeqCst};

use mio::Waker;

use crate::control::Order;

pub(crate) struct ThreadGroup {
    wakers: Vec<Waker>,
    /// The weightiest [`Order`] so far.
    order: AtomicU8,
    /// How often a thread has found no descriptor and had none to shed.
    shortages: AtomicUsize,
    /// The threads that have yet to drain.
    busy: AtomicUsize,
}

impl ThreadGroup {
    pub fn new(wakers: Vec<Waker>) -> Self {
        Self { busy: wakers.len().into(), wakers, order: 0.into(), shortages: 0.into() }
    }

    pub fn give(&self, order: Order) {
        self.order.fetch_max(order as u8, SeqCst);
        self.wake();
    }

    pub fn order(&self) -> Option<Order> {
        Order::from_byte(self.order.load(SeqCst))
    }

    pub fn report_shortage(&self) {
        self.shortages.fetch_add(1, SeqCst);
        self.wake();
    }

    pub fn shortages(&self) -> usize {
        self.shortages.load(SeqCst)
    }

    /// The last thread to drain ends them all. Until then the others go on beating for the watchdog.
    pub fn report_drained(&self) {
        if self.busy.fetch_sub(1, SeqCst) == 1 {
            self.give(Order::Halt);
        }
    }

    pub fn wake(&self) {
        for waker in &self.wakers {
            // A thread that misses this looks within a second anyway.
            let _ = waker.wake();
        }
    }
}
