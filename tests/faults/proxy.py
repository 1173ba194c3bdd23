"""A proxy on loopback that passes requests to a server, or fails them as a rule says."""

import http.client
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


class Request(BaseHTTPRequestHandler):
    """Each method below is one way to answer."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def serve(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.rule(self)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    @property
    def is_listing(self):
        return "list-type" in self.path

    def ask(self):
        """The server's status, body and headers."""
        upstream = http.client.HTTPConnection(urlsplit(self.server.upstream).netloc, timeout=30)
        try:
            upstream.request(self.command, self.path, self.body, dict(self.headers))
            reply = upstream.getresponse()
            headers = {name.title(): value for name, value in reply.getheaders()}
            headers.pop("Transfer-Encoding", None)
            return reply.status, reply.read(), headers
        finally:
            upstream.close()

    def answer(self, status, body=b"", headers=()):
        self.send_response_only(status)
        for name, value in ({"Content-Length": len(body)} | dict(headers)).items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def relay(self):
        self.answer(*self.ask())

    def refuse(self, status, code, headers=()):
        self.answer(status, f"<Error><Code>{code}</Code></Error>".encode(), headers)

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.rfile.close()
        self.connection.close()
        self.close_connection = True

    def lose_answer(self):
        """The server acts, and the client never hears of it."""
        self.ask()
        self.reset()

    def cut_answer(self):
        status, body, headers = self.ask()
        self.answer(status, body[: len(body) // 2], {"Content-Length": len(body)} | headers)
        time.sleep(0.02)  # so that the headers arrive before the reset
        self.reset()

    def relay_chunked(self, whole=True):
        status, body, headers = self.ask()
        if status != 204:
            body = (b"%x\r\n%b\r\n" % (len(body), body) if body else b"") + b"0\r\n\r\n" * whole
            headers |= {"Content-Length": None, "Transfer-Encoding": "chunked"}
        self.answer(status, body, headers)
        self.close_connection |= not whole


class Proxy(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, upstream, rule, port):
        super().__init__(("127.0.0.1", port), Request)
        self.upstream, self.rule = upstream, rule
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, *_):
        pass  # clients hang up, and are killed


@contextmanager
def proxy(upstream, rule=Request.relay, port=0):
    """``rule`` is given each `Request`, and answers it."""
    with Proxy(upstream, rule, port) as server:
        try:
            yield server
        finally:
            with suppress(OSError):
                server.shutdown()


def failing(when, fault, times=1):
    """A rule that answers with ``fault`` the first ``times`` requests for which ``when`` holds."""

    def rule(request):
        if when(request) and len(rule.struck) < times:
            rule.struck.append(request.path)
            return fault(request)
        return request.relay()

    rule.struck = []
    return rule
