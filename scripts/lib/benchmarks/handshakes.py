"""Makes TLS connections one after another, a request each, and prints how many it made.

usage: handshakes.py PORT PATH BODY SECONDS full|resumed

It is a program of its own because OpenSSL reads its configuration once, at start.
"""

import socket
import ssl
import sys
import time


def main(port, path, body, seconds, kind):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # Verifying would only slow the client. The server signs either way.
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    request = f"GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n".encode()

    def connect(session):
        plain = socket.create_connection(("127.0.0.1", int(port)), timeout=30)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with context.wrap_socket(plain, server_hostname="localhost", session=session) as secure:
            secure.sendall(request)
            response = b"".join(iter(lambda: secure.recv(4096), b""))
            if not (response.startswith(b"HTTP/1.1 200 ") and response.endswith(body.encode())):
                sys.exit(f"a wrong response: {response!r}")
            if secure.session_reused != bool(session) or secure.cipher()[0] != "TLS_AES_128_GCM_SHA256":
                sys.exit(f"a wrong handshake: {secure.cipher()}, resumed: {secure.session_reused}")
            return secure.session if kind == "resumed" else None

    count, session = 0, None
    deadline = time.monotonic() + float(seconds)
    while time.monotonic() < deadline:
        session = connect(session)
        count += 1
    print(count)


if __name__ == "__main__":
    main(*sys.argv[1:])
