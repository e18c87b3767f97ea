"""The view's process: a read-only HTTP server that rations its own processor time."""

from __future__ import annotations

import contextlib
import ipaddress
import json
import os
import socket
import socketserver
import threading
import time
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from ...formats.errors import SwathError
from ..companion import serve
from . import prometheus
from .feed import Feed

CPU_SHARE = 0.03  # of one core, however many ask and however often
BURST_SECONDS = 1.0  # of that share may be saved up
MAX_CONNECTIONS = 32
IDLE_SECONDS = 10.0
LINGER_SECONDS = 1.0  # after the run, for an open page to learn how it ended
_NICENESS = 10
_TEXT = "text/plain; charset=utf-8"
_FILES = {
    "/": ("page.html", "text/html; charset=utf-8"),
    "/page.css": ("page.css", "text/css; charset=utf-8"),
    "/page.js": ("page.js", "text/javascript; charset=utf-8"),
    "/gauges.js": ("gauges.js", "text/javascript; charset=utf-8"),
    "/map.js": ("map.js", "text/javascript; charset=utf-8"),
    "/waterfall.js": ("waterfall.js", "text/javascript; charset=utf-8"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
}
Reply = tuple[HTTPStatus, str, bytes]


class CpuLimiter:
    """Lets one request work at a time, and only once the time used before it has been paid for."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._used = time.process_time()
        self._paid_until = 0.0

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        with self._lock:
            used, now = time.process_time(), time.monotonic()
            start = max(self._paid_until, now - BURST_SECONDS)
            self._used, self._paid_until = used, start + (used - self._used) / CPU_SHARE
            time.sleep(max(self._paid_until - now, 0))
            yield


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    block_on_close = False

    def __init__(self, folder: Path, listener: socket.socket) -> None:
        super().__init__(listener.getsockname(), Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.feed = Feed(folder)
        self.limiter = CpuLimiter()
        self.local = is_loopback(listener.getsockname()[0])
        self.last_update = -LINGER_SECONDS
        self._places = threading.Semaphore(MAX_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        with self.limiter.turn():
            return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(OSError):  # the browser has gone
                super().finish_request(request, client_address)
        finally:
            self._places.release()


def is_loopback(host: str | None) -> bool:
    with contextlib.suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    return False


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server_version = "swath"
    sys_version = ""
    timeout = IDLE_SECONDS
    disable_nagle_algorithm = True
    server: Server

    def do_GET(self) -> None:
        with self.server.limiter.turn():
            try:
                status, kind, body = self._reply()
            except (SwathError, OSError) as error:
                status, kind, body = _refusal(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
            except ValueError:
                status, kind, body = _refusal(HTTPStatus.BAD_REQUEST, "The request is malformed.")
        # Outside the turn, so that a browser that does not read holds up nobody else.
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": kind, "Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def _reply(self) -> Reply:
        url = urlsplit(self.path)
        feed = self.server.feed
        # Otherwise any web site could read the view, by pointing its own name at 127.0.0.1.
        host = urlsplit(f"//{self.headers.get('Host', 'localhost')}").hostname
        if self.server.local and not is_loopback(host):
            return _refusal(HTTPStatus.FORBIDDEN, "Open the view as localhost or 127.0.0.1.")
        if url.path in _FILES:
            name, kind = _FILES[url.path]
            return HTTPStatus.OK, kind, files(__package__).joinpath(name).read_bytes()
        if url.path == "/metrics":
            text = prometheus.as_prometheus(feed.health())
            return HTTPStatus.OK, prometheus.CONTENT_TYPE, text.encode()
        if url.path == "/health":
            if health := feed.health():
                return HTTPStatus.OK, "application/json", health.to_line()
            return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, "The run has no figures yet.")
        if url.path == "/update":
            asked = dict(parse_qsl(url.query))
            row, last_object, point, find = (
                int(asked.get(key, 0)) for key in ("row", "object", "point", "find")
            )
            since = float(asked.get("since", 0))
            news = feed.update(asked.get("run", ""), row, since, last_object, point, find)
            self.server.last_update = time.monotonic()
            return HTTPStatus.OK, "application/json", json.dumps(news).encode()
        return _refusal(HTTPStatus.NOT_FOUND, "There are /, /health and /metrics.")

    def log_message(self, format: str, *args: Any) -> None:
        pass


def _refusal(status: HTTPStatus, text: str) -> Reply:
    return status, _TEXT, text.encode(errors="replace") + b"\n"


class ViewWork:
    """Serves on a thread of its own, until the run has ended and the page has had its last news."""

    state = None

    def __init__(self, folder: str, descriptor: int, state: None) -> None:
        os.nice(_NICENESS)
        self._server = Server(Path(folder), socket.socket(fileno=descriptor))
        threading.Thread(target=self._server.serve_forever, args=[3600], daemon=True).start()

    def step(self) -> float:
        return 1.0

    def finish(self) -> None:
        if time.monotonic() - self._server.last_update < LINGER_SECONDS:
            time.sleep(LINGER_SECONDS)


if __name__ == "__main__":
    serve(ViewWork)
    os._exit(0)  # without waiting for a browser that does not read
