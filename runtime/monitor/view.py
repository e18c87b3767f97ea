"""Starts and stops the view's process."""

from __future__ import annotations

import logging
import os
import re
import socket
import subprocess

from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ..companion import start_beside_run
from ..processes import stop

log = logging.getLogger(__name__)

LISTEN = "127.0.0.1:8700"
_EXIT_SECONDS = 2.0


class View:
    """Serves the page, `/health` and `/metrics` for a RUN folder, which need not exist yet.

    The server is another process and only reads the folder, so nothing that a browser does or fails
    to do can hold up a run. Use it as a context manager, or call `close`.

    `url` is the page's address. Raises SwathError if the address cannot be listened on.
    """

    def __init__(self, folder: PathLike, listen: str = LISTEN) -> None:
        """Watch `folder`. `listen` is `HOST:PORT`, or a loopback port. Port 0 takes a free one."""
        with _listener(listen) as listener:
            host, port = listener.getsockname()[:2]
            self.url = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
            words = [f"{__package__}.server", os.path.abspath(folder), str(listener.fileno())]
            self._process = start_beside_run(
                *words, stdout=subprocess.DEVNULL, pass_fds=[listener.fileno()]
            )
        self.pid = self._process.pid
        log.info("view at %s", self.url)

    def wait(self) -> None:
        """Serve until Ctrl-C. Raises SwathError if the server ends first."""
        cause = f"ended with status {self._process.wait()}"
        raise SwathError("the view", cause, "Start it again.")

    def close(self) -> None:
        """Stop the server."""
        stop(self._process, _EXIT_SECONDS)

    def __enter__(self) -> View:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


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
