"""Makes a backend go wrong in every Python process that a test starts."""

import os

_HOOK = """
import os, sys
if {{"swath.runtime.call_server", "swath.scripts.main"}} & set(sys.orig_argv):
    import numpy as np
    from swath.runtime.backends import {backend} as backend

    class Runner:
        def __init__(self, real):
            self._run, self.reset, self.close = real.run, real.reset, real.close

        def run(self, inputs):
            return {{name: {fault} for name, right in self._run(inputs).items()}}

    def load(job, _load=backend.load, **options):
        return _load(job, **options) if any(options.values()) else [*map(Runner, _load(job))]

    backend.load = load
"""
WRONG, CRASH = "np.roll(right, 3, -1)", "os.abort()"


def sabotage(monkeypatch, folder, backend, fault):
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(_HOOK.format(backend=backend, fault=fault))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
