"""Holds on to a benchmark's own server in one way, and comes back when it is sent away. It ends by itself.

It runs in an environment of its own, which has the aioquic package.

usage: hoarder.py TACTIC h1|tls|h2|h3 HOST PORT
"""

import asyncio
import contextlib
import socket
import ssl
import struct
import sys
import time

from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ConnectionTerminated, HandshakeCompleted

tactic, protocol, host, port = *sys.argv[1:4], int(sys.argv[4])

# More than a server has descriptors for, or over QUIC more than it has room for handshakes.
CONNECTIONS = 1500 if protocol != "h3" else 150 if tactic == "unfinished heads" else 600
# In seconds: for all to connect, at the most, and for the whole run.
START, LIFE = 12, 60

PATH = b"/blank.html" if tactic == "idle" else b"/endless.bin"
tried = set()


def frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return struct.pack(">I", len(payload))[1:] + struct.pack(">BBI", kind, flags, stream) + payload


def script_for_tcp() -> tuple[bytes, bytes]:
    """What to send at first, and then twice a second."""
    if protocol != "h2":
        head = b"GET %s HTTP/1.1\r\nHost: a\r\n" % PATH
        padding = b"".join(b"X-%d: %s\r\n" % (number, b"x" * 7_000) for number in range(4))
        unfinished = {"slow heads": (head + b"X: ", b"x"), "unfinished heads": (head + padding, b"")}
        return unfinished.get(tactic, (head + b"\r\n", b""))
    window = 0 if tactic.startswith("paused") else 1 << 30
    start = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0, struct.pack(">HI", 4, window))
    start += frame(8, 0, 0, struct.pack(">I", 1 << 30)) + frame(4, 1, 0, b"")
    fields = b"\x82\x87\x41\x01a\x04" + bytes([len(PATH)]) + PATH
    if tactic == "slow heads":
        return start + frame(1, 5, 1, fields + bytes(999))[:-990], b"\0"
    if tactic == "unfinished heads":
        field = b"\0\x01x\x7f\xf9\x7e" + b"x" * 16_376
        return start + frame(1, 1, 1, fields) + frame(9, 0, 1, field) * 15, b""
    return start + frame(1, 5, 1, fields), frame(6, 0, 0, bytes(8)) * tactic.endswith("pings")


class Tcp:
    """A socket that reads no more than it is told to."""

    def __init__(self, link: socket.socket) -> None:
        self.link, self.incoming, self.outgoing = link, ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = None if protocol == "h1" else TLS.wrap_bio(self.incoming, self.outgoing)

    async def shake_hands(self) -> None:
        while self.tls:
            with contextlib.suppress(ssl.SSLWantReadError):
                return self.tls.do_handshake()
            await self.send(b"")
            if tactic == "half handshakes":
                return None
            self.incoming.write(await asyncio.get_running_loop().sock_recv(self.link, 1 << 14) or b"")
            self.check()
        return None

    async def send(self, data: bytes) -> None:
        if self.tls and data:
            self.tls.write(data)
        await asyncio.get_running_loop().sock_sendall(self.link, self.outgoing.read() if self.tls else data)

    def check(self) -> None:
        # The first field of TCP_INFO is the state, and 1 is ESTABLISHED.
        if self.link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1) != b"\1":
            raise ConnectionError


async def hold_tcp(number: int) -> None:
    first, again = script_for_tcp()
    with socket.socket() as link:
        link.setblocking(False)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        await asyncio.get_running_loop().sock_connect(link, (host, port))
        tcp = Tcp(link)
        await tcp.shake_hands()
        await tcp.send(b"" if tactic == "half handshakes" else first)
        while True:
            tried.add(number)
            await asyncio.sleep(0.5)
            tcp.check()
            await tcp.send(again)
            with contextlib.suppress(BlockingIOError):
                if tactic != "unread responses":
                    link.recv(1 << 13)


class Quic(asyncio.DatagramProtocol):
    def __init__(self) -> None:
        window = 1 if tactic.startswith("paused") else 1 << 30
        options = {"alpn_protocols": ["h3"], "verify_mode": ssl.CERT_NONE, "max_data": 1 << 30}
        self.quic = QuicConnection(configuration=QuicConfiguration(max_stream_data=window, **options))
        # It would raise a stream's limit by itself.
        self.quic._write_stream_limits = lambda *_, **__: None
        self.has_asked = self.has_ended = False
        # How many more packets it reads, once it has asked.
        self.appetite = 0 if "read" in tactic else 1 << 60

    def connection_made(self, transport: asyncio.DatagramTransport) -> None:
        self.transport = transport
        self.quic.connect((host, port), time.monotonic())
        self.turn()

    def datagram_received(self, packet: bytes, address: tuple[str, int]) -> None:
        self.appetite -= self.has_asked
        is_retry = packet[0] & 0xB0 == 0xB0
        if self.appetite >= 0 and (is_retry or tactic != "half handshakes"):
            self.quic.receive_datagram(packet, address, time.monotonic())
            self.turn()

    def turn(self) -> None:
        while event := self.quic.next_event():
            self.has_ended |= isinstance(event, ConnectionTerminated)
            if isinstance(event, HandshakeCompleted):
                self.ask()
        for packet, _ in self.quic.datagrams_to_send(time.monotonic()):
            self.transport.sendto(packet)

    def ask(self) -> None:
        self.has_asked = True
        self.quic.send_stream_data(2, b"\0\4\0")
        fields = b"\0\0\xd1\xd7\x50\1a\x51" + bytes([len(PATH)]) + PATH
        if tactic == "unfinished heads":
            for stream in (0, 4, 8):
                self.quic.send_stream_data(stream, b"\1\x80\3\xff\xff" + bytes(240 << 10))
        elif tactic == "slow heads":
            self.quic.send_stream_data(0, b"\1\x44\0" + fields)
        else:
            self.quic.send_stream_data(0, bytes([1, len(fields)]) + fields, end_stream=True)


async def hold_quic(number: int) -> None:
    transport, it = await asyncio.get_running_loop().create_datagram_endpoint(Quic, remote_addr=(host, port))
    with contextlib.closing(transport):
        while not it.has_ended:
            await asyncio.sleep(0.5)
            tried.add(number)
            if tactic == "half handshakes":
                return
            if it.has_asked and tactic == "slow heads":
                it.quic.send_stream_data(0, b"\0")
            if tactic.endswith("pings"):
                it.quic.send_ping(0)
            if tactic.startswith("slowly"):
                it.appetite = 4
            if (it.quic.get_timer() or 1e99) <= time.monotonic():
                it.quic.handle_timer(time.monotonic())
            it.turn()


async def hold(number: int) -> None:
    await asyncio.sleep(number * (0.01 if protocol == "h3" else 0.001))
    while True:
        with contextlib.suppress(OSError, AssertionError):
            await (hold_quic if protocol == "h3" else hold_tcp)(number)
        tried.add(number)
        await asyncio.sleep(0.2)


async def main() -> None:
    started, _tasks = time.monotonic(), [asyncio.create_task(hold(it)) for it in range(CONNECTIONS)]
    while len(tried) < CONNECTIONS and time.monotonic() < started + START:
        await asyncio.sleep(0.1)
    await asyncio.sleep(1)
    print("ready", flush=True)
    await asyncio.sleep(started + LIFE - time.monotonic())


TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
TLS.check_hostname, TLS.verify_mode = False, ssl.CERT_NONE
TLS.set_alpn_protocols(["h2" if protocol == "h2" else "http/1.1"])
asyncio.run(main())
