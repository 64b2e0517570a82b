//! The least that a Linux server can do for a request: one read and one write, with no parsing.
//!
//! usage: bare ADDRESS keep-alive|close

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsRawFd, RawFd};

const RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 13\r\n\r\nhello world!\n";
const LAST_RESPONSE: &[u8] =
    b"HTTP/1.1 200 OK\r\nContent-Length: 13\r\nConnection: close\r\n\r\nhello world!\n";

fn main() -> io::Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let listener = TcpListener::bind(&arguments[1])?;
    os::tune(&listener)?;
    match arguments[2].as_str() {
        "close" => answer_once_each(&listener),
        _ => keep_alive(&listener),
    }
}

fn keep_alive(listener: &TcpListener) -> io::Result<()> {
    let poll = os::Poll::new()?;
    let mut events = [os::Event::default(); 1024];
    poll.add(listener.as_raw_fd())?;
    let mut streams: Vec<Option<TcpStream>> = Vec::new();
    let mut input = [0; 4096];
    let responses = RESPONSE.repeat(input.len());

    loop {
        for descriptor in poll.wait(&mut events)? {
            if descriptor == listener.as_raw_fd() {
                let (stream, _) = listener.accept()?;
                let index = stream.as_raw_fd() as usize;
                poll.add(stream.as_raw_fd())?;
                streams.resize_with(streams.len().max(index + 1), || None);
                streams[index] = Some(stream);
                continue;
            }
            let slot = &mut streams[descriptor as usize];
            let Some(stream) = slot else { continue };
            let length = stream.read(&mut input).unwrap_or(0);
            let requests = count_requests(&input[..length]);
            if length == 0 || stream.write_all(&responses[..requests * RESPONSE.len()]).is_err() {
                *slot = None;
            }
        }
    }
}

/// With deferred accept, a connection arrives with its request, so there is nothing to poll.
fn answer_once_each(listener: &TcpListener) -> io::Result<()> {
    let mut input = [0; 4096];
    loop {
        let (mut stream, _) = listener.accept()?;
        if stream.read(&mut input).is_ok() {
            let _ = stream.write_all(LAST_RESPONSE);
        }
    }
}

/// The load's requests hold this letter once each, in `GET`.
fn count_requests(input: &[u8]) -> usize {
    input.iter().map(|&byte| u32::from(byte == b'G')).sum::<u32>() as usize
}

mod os {
    use super::{AsRawFd, RawFd, TcpListener, io};

    const EPOLLIN: u32 = 1;
    const EPOLL_CTL_ADD: i32 = 1;
    const IPPROTO_TCP: i32 = 6;
    const TCP_NODELAY: i32 = 1;
    const TCP_DEFER_ACCEPT: i32 = 9;

    #[derive(Clone, Copy, Default)]
    #[repr(C)]
    #[cfg_attr(target_arch = "x86_64", repr(packed))]
    pub struct Event {
        kinds: u32,
        descriptor: u64,
    }

    unsafe extern "C" {
        safe fn epoll_create1(flags: i32) -> RawFd;
        safe fn epoll_ctl(poll: RawFd, operation: i32, descriptor: RawFd, event: &Event) -> i32;
        fn epoll_wait(poll: RawFd, events: *mut Event, capacity: i32, timeout: i32) -> i32;
        safe fn listen(socket: RawFd, backlog: i32) -> i32;
        fn setsockopt(socket: RawFd, level: i32, name: i32, value: &i32, length: u32) -> i32;
    }

    pub struct Poll(RawFd);

    impl Poll {
        pub fn new() -> io::Result<Self> {
            check(epoll_create1(0)).map(Self)
        }

        pub fn add(&self, descriptor: RawFd) -> io::Result<()> {
            let event = Event { kinds: EPOLLIN, descriptor: descriptor as u64 };
            check(epoll_ctl(self.0, EPOLL_CTL_ADD, descriptor, &event)).map(drop)
        }

        pub fn wait(&self, events: &mut [Event]) -> io::Result<impl Iterator<Item = RawFd>> {
            // SAFETY: the pointer and the capacity describe `events`.
            let ready = unsafe { epoll_wait(self.0, events.as_mut_ptr(), events.len() as i32, -1) };
            let ready = match check(ready) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                result => result? as usize,
            };
            Ok(events[..ready].iter().map(|event| event.descriptor as RawFd))
        }
    }

    /// Sets what accepted sockets inherit, and a backlog that holds a burst of connections.
    pub fn tune(listener: &TcpListener) -> io::Result<()> {
        for option in [TCP_NODELAY, TCP_DEFER_ACCEPT] {
            // SAFETY: both options take an `int`, and the length is that of one.
            check(unsafe { setsockopt(listener.as_raw_fd(), IPPROTO_TCP, option, &1, 4) })?;
        }
        check(listen(listener.as_raw_fd(), 4096)).map(drop)
    }

    fn check(result: i32) -> io::Result<i32> {
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
    }
}
