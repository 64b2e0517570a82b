"""Asks for a stylesheet amid downloads, as a client that signals no priority, and prints its milliseconds.

It runs in an environment of its own, which has the h2 and aioquic packages.

usage: unsignalled.py h2|h3 HOST PORT DOWNLOADS DELAY_MS
"""

import asyncio
import collections
import ssl
import sys
import time
from collections.abc import Callable

import h2.connection
import h2.events
import h2.settings
from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.h3.connection import H3Connection
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import QuicEvent

# As large as a browser's.
STREAM_WINDOW, CONNECTION_WINDOW = 6 << 20, 15 << 20

protocol, host = sys.argv[1:3]
port, downloads, delay = int(sys.argv[3]), int(sys.argv[4]), float(sys.argv[5]) / 1e3
lengths: dict[int, int] = collections.Counter()
ends: dict[int, asyncio.Event] = collections.defaultdict(asyncio.Event)


def head(path: str) -> list[tuple[bytes, bytes]]:
    fields = {":method": "GET", ":scheme": "https", ":authority": f"{host}:{port}", ":path": path}
    return [(name.encode(), value.encode()) for name, value in fields.items()]


async def visit(get: Callable[[str], int]) -> None:
    await ends[get("/blank.html")].wait()
    for number in range(downloads):
        get(f"/{number}.bin")
    await asyncio.sleep(delay)
    started, stream = time.monotonic(), get("/site.css")
    await ends[stream].wait()
    if lengths[stream] < 50_000:
        sys.exit(f"the stylesheet had {lengths[stream]} bytes")
    print((time.monotonic() - started) * 1e3)


class Http2(asyncio.Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport, self.http = transport, h2.connection.H2Connection()
        self.http.initiate_connection()
        self.http.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: STREAM_WINDOW})
        self.http.increment_flow_control_window(CONNECTION_WINDOW)

    def data_received(self, data: bytes) -> None:
        for event in self.http.receive_data(data):
            if isinstance(event, h2.events.DataReceived):
                lengths[event.stream_id] += len(event.data)
            elif isinstance(event, h2.events.StreamEnded):
                ends[event.stream_id].set()
        self.transport.write(self.http.data_to_send())

    def get(self, path: str) -> int:
        stream = self.http.get_next_available_stream_id()
        self.http.send_headers(stream, head(path), end_stream=True)
        self.transport.write(self.http.data_to_send())
        return stream


class Http3(QuicConnectionProtocol):
    def __init__(self, *arguments: object, **options: object) -> None:
        super().__init__(*arguments, **options)
        self.http = H3Connection(self._quic)

    def quic_event_received(self, event: QuicEvent) -> None:
        for part in self.http.handle_event(event):
            lengths[part.stream_id] += len(getattr(part, "data", b""))
            if part.stream_ended:
                ends[part.stream_id].set()

    def get(self, path: str) -> int:
        stream = self._quic.get_next_available_stream_id()
        self.http.send_headers(stream, head(path), end_stream=True)
        self.transmit()
        return stream


async def main() -> None:
    if protocol == "h2":
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
        tls.set_alpn_protocols(["h2"])
        transport, client = await asyncio.get_running_loop().create_connection(Http2, host, port, ssl=tls)
        await visit(client.get)
        transport.abort()
    else:
        windows = {"max_data": CONNECTION_WINDOW, "max_stream_data": STREAM_WINDOW}
        quic = QuicConfiguration(alpn_protocols=["h3"], verify_mode=ssl.CERT_NONE, **windows)
        async with connect(host, port, configuration=quic, create_protocol=Http3) as client:
            await visit(client.get)


asyncio.run(asyncio.wait_for(main(), 60))
