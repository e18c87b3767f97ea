"""Starts and stops the view's process."""

from __future__ import annotations

import contextlib
import logging
import os
import re
import socket

from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ..companion import Companion

log = logging.getLogger(__name__)

LISTEN = "127.0.0.1:8700"
_EXIT_SECONDS = 2.0


class View(Companion):
    """Serves the page, `/health` and `/metrics` for a RUN folder, which need not exist yet.

    The server is another process and only reads the folder, so nothing that a browser does or fails
    to do can hold up a run. Use it as a context manager, or call `close`.

    `url` is the page's address. Raises SwathError if the address cannot be listened on.
    """

    def __init__(self, folder: PathLike, listen: str = LISTEN) -> None:
        """Watch `folder`. `listen` is `HOST:PORT`, or a loopback port. Port 0 takes a free one."""
        with contextlib.ExitStack() as stack:
            # It stays open here, so that a server that is started again has the same address.
            self._socket = stack.enter_context(_listener(listen))
            host, port = self._socket.getsockname()[:2]
            self.url = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
            descriptor = self._socket.fileno()
            settings = {"folder": os.path.abspath(folder), "descriptor": descriptor}
            module = f"{__package__}.server"
            super().__init__("the view", module, settings, descriptors=[descriptor], wait=False)
            stack.pop_all()
        log.info("view at %s", self.url)

    @property
    def pid(self) -> int:
        """The server's process id."""
        return self._process.pid

    def wait(self) -> None:
        """Serve until Ctrl-C. Raises SwathError if the server ends first."""
        self._restarts = False
        self._watcher.join()
        raise SwathError(
            "the view", f"ended with status {self._process.returncode}", "Start it again."
        )

    def close(self) -> None:
        """Stop the server."""
        self._restarts = False
        self._ask_to_finish()
        self._watcher.join(_EXIT_SECONDS)
        self._process.kill()
        self._watcher.join()
        self._socket.close()


def _listener(listen: str) -> socket.socket:
    match = re.fullmatch(r"(?:(?:\[([\w:.%]+)\]|([\w.-]*)):)?([0-9]{1,5})", listen)
    if not match or int(match[3]) > 65535:
        fix = "Give a port or HOST:PORT, such as 8700 or 192.168.1.5:8700."
        raise SwathError("--listen", f"cannot take {listen!r}", fix)
    family = socket.AF_INET6 if match[1] else socket.AF_INET
    try:
        address = (match[1] or match[2] or "127.0.0.1", int(match[3]))
        return socket.create_server(address, family=family)
    except (OSError, TypeError) as error:
        cause = f"cannot be listened on: {str(getattr(error, 'strerror', error)).split(' (')[0]}"
        fix = "Give --listen a free port, or an address of this machine."
        raise SwathError(listen, cause, fix) from error
