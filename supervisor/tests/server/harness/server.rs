//! A running server: its log, its addresses, its processes.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::log::Log;
use super::{Client, PATIENCE, Protocol, Response, Site, eventually, finish, server_program};

/// Dropping it kills the server. A test that fails shows the log.
pub struct Server {
    process: Child,
    log: Arc<Log>,
    site: Option<Site>,
}

impl Server {
    /// Serves `hello world!` over plain HTTP on loopback, besides whatever `flags` bind.
    #[track_caller]
    pub fn dummy<'a>(flags: impl IntoIterator<Item = &'a str>) -> Self {
        Self::start(server_program().args(["--dummy", "--bind", "127.0.0.1:0"]).args(flags))
    }

    /// Returns once the workers are serving.
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let server = Self::spawn(command);
        server.expect_log(": ready");
        server
    }

    /// Returns at once.
    pub fn spawn(command: &mut Command) -> Self {
        let mut process = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        Self { log: Log::follow(process.stderr.take().unwrap()), process, site: None }
    }

    pub fn owning(mut self, site: Site) -> Self {
        self.site = Some(site);
        self
    }

    pub fn site(&self) -> &Site {
        self.site.as_ref().expect("this server was not started from a Site")
    }

    /// Changes one file and packs again. The server is not told.
    #[track_caller]
    pub fn deploy(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        self.site().write(name, content);
        self.site().pack();
        self
    }

    /// Puts any bytes in the archive's place, by rename.
    pub fn replace_archive(&self, bytes: &[u8]) {
        let next = self.site().path("next");
        fs::write(&next, bytes).unwrap();
        fs::rename(next, self.site().archive()).unwrap();
    }

    pub fn id(&self) -> Pid {
        Pid::from_raw(self.process.id() as i32)
    }

    pub fn signal(&self, signal: Signal) -> &Self {
        kill(self.id(), signal).unwrap();
        self
    }

    /// Returns once the new workers serve. The old ones may accept for an instant longer.
    #[track_caller]
    pub fn reload(&self) -> &Self {
        self.signal(Signal::SIGHUP).expect_log("reloaded");
        self
    }

    /// Waits for the exit of the supervisor and of every process that it started.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        assert!(self.log.ends(), "a process of the server is still running");
        self.process.wait().unwrap()
    }

    /// The living workers of all generations.
    pub fn workers(&self) -> Vec<Pid> {
        self.children("worker")
    }

    /// The children whose title is `kawipiko: ROLE`.
    pub fn children(&self, role: &str) -> Vec<Pid> {
        let parent = self.id().to_string();
        let table =
            finish(Command::new("ps").args(["-Aww", "-o", "pid=", "-o", "ppid=", "-o", "args="])).stdout;
        let child = |row: &str| match row.split_whitespace().collect::<Vec<_>>()[..] {
            [id, ppid, "kawipiko:", title, ..] if ppid == parent && title == role => {
                id.parse().ok().map(Pid::from_raw)
            }
            _ => None,
        };
        table.lines().filter_map(child).collect()
    }

    /// Waits for a line with `text` that follows the last one expected, and gives it.
    #[track_caller]
    pub fn expect_log(&self, text: &str) -> String {
        let Some(line) = self.log.next_with(text) else { panic!("the server did not log {text:?}") };
        line
    }

    /// Everything logged so far.
    pub fn log(&self) -> String {
        self.log.text()
    }

    /// The addresses that were logged as `listening on SCHEME://ADDRESS/PATH`.
    pub fn addresses(&self, scheme: &str, path: &str) -> Vec<SocketAddr> {
        let prefix = format!("listening on {scheme}://");
        let address = |line: &str| line.split_once(&prefix)?.1.strip_suffix(path)?.parse().ok();
        self.log().lines().filter_map(address).collect()
    }

    /// Those that [`Protocol::enable`] gave it.
    pub fn protocols(&self) -> Vec<Protocol> {
        let lacks_quic = cfg!(target_os = "freebsd") && self.addresses("quic", "/").is_empty();
        Protocol::ALL.iter().copied().filter(|&it| !(it == Protocol::Http3 && lacks_quic)).collect()
    }

    #[track_caller]
    pub fn address(&self, protocol: Protocol) -> SocketAddr {
        *self.addresses(protocol.scheme(), "/").first().expect("the server does not listen for that protocol")
    }

    #[track_caller]
    pub fn client(&self, protocol: Protocol) -> Client {
        Client::new(protocol, self.address(protocol))
    }

    /// Asks over a new plain connection.
    #[track_caller]
    pub fn get(&self, target: &str) -> Response {
        self.client(Protocol::Http1).get(target)
    }

    /// Asks until the answer is `text`, taking failures on the way for "not yet".
    #[track_caller]
    pub fn await_text(&self, target: &str, text: &str) {
        let ask = || self.client(Protocol::Http1).try_send(super::request("GET", target, []));
        eventually(&format!("{target} is {text:?}"), || ask().is_ok_and(|response| response.body == text));
    }

    /// A raw connection to the plain listener, on which no call blocks for ever.
    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.address(Protocol::Http1)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    /// Sends raw bytes, and gives all that comes back until the server closes the connection.
    #[track_caller]
    pub fn exchange(&self, bytes: impl AsRef<[u8]>) -> String {
        let (mut stream, mut answer) = (self.connect(), Vec::new());
        stream.write_all(bytes.as_ref()).unwrap();
        stream.read_to_end(&mut answer).unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if thread::panicking() {
            eprintln!("The server's log:\n{}", self.log());
        } else {
            assert!(self.log.ends(), "a process outlived the supervisor:\n{}", self.log());
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

/// False also for a process that has ended and that nobody has reaped.
pub fn is_alive(id: Pid) -> bool {
    let state = finish(Command::new("ps").args(["-o", "stat=", "-p", &id.to_string()])).stdout;
    state.trim().chars().next().is_some_and(|state| state != 'Z')
}
