"""Folders that are slow to make, made once for all the workers of a test run."""

import fcntl
import os
import shutil


class SharedFolders:
    def __init__(self, tmp_path_factory):
        own = tmp_path_factory.getbasetemp()
        self._root = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "shared"
        self._root.mkdir(exist_ok=True)
        self._listings = {}

    def made_by(self, name, make):
        """The folder that `make(folder)` created, in this worker or another. Read only."""
        folder, done = self._root / name, self._root / f"{name}.done"
        with (self._root / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)
                make(folder)
                done.touch()
        self._listings[folder] = _listing(folder)
        return folder

    def take_changes(self):
        """The files that have come, gone or been written to since the last call."""
        before, self._listings = self._listings, {each: _listing(each) for each in self._listings}
        changed = (before[folder] ^ now for folder, now in self._listings.items())
        return sorted({path for entries in changed for path, _ in entries})


def _listing(folder):
    return {(entry.path, entry.stat().st_mtime_ns) for entry in os.scandir(folder)}
