//! A link between two TUN devices, which are standard input and output. It ends when it is killed.
//!
//! usage: relay MEGABITS ROUND_TRIP_MS QUEUE_MS LOSS

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, thread};

/// The same in both directions.
#[derive(Clone, Copy)]
struct Link {
    bytes_a_second: f64,
    delay: Duration,
    /// A packet that would wait longer is dropped.
    queue: Duration,
    loss: f64,
}

fn main() -> io::Result<()> {
    let numbers: Vec<f64> = env::args().skip(1).map(|word| word.parse().expect("a number")).collect();
    let [megabits, round_trip, queue, loss] = numbers[..] else { panic!("four numbers are needed") };
    let milliseconds = |count: f64| Duration::from_secs_f64(count / 1e3);
    let (delay, queue) = (milliseconds(round_trip / 2.0), milliseconds(queue));
    let link = Link { bytes_a_second: megabits * 1e6 / 8.0, delay, queue, loss };

    let near = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let far = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    thread::scope(|scope| {
        for (seed, from, mut to) in [(1, &near, &far), (2, &far, &near)] {
            let (wire, arrivals) = mpsc::channel();
            scope.spawn(move || admit(link, seed, from, wire).expect("a device that can be read"));
            scope.spawn(move || {
                for (due, packet) in arrivals {
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    to.write_all(&packet).expect("a device that takes packets");
                }
            });
        }
    });
    Ok(())
}

/// Drops a packet, or works out when it reaches the other end.
fn admit(link: Link, mut random: u64, mut from: &File, wire: mpsc::Sender<(Instant, Vec<u8>)>) -> io::Result<()> {
    let (mut packet, mut busy_until) = ([0; 2048], Instant::now());
    loop {
        let (length, now) = (from.read(&mut packet)?, Instant::now());
        if busy_until > now + link.queue {
            continue;
        }
        busy_until = busy_until.max(now) + Duration::from_secs_f64(length as f64 / link.bytes_a_second);
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        if (random >> 32) as f64 >= link.loss * f64::from(u32::MAX) {
            wire.send((busy_until + link.delay, packet[..length].to_vec())).map_err(io::Error::other)?;
        }
    }
}
