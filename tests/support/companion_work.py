"""A companion that counts its steps, and does what a file named `order` in its folder says."""

import os
import time
from pathlib import Path

from swath.formats.errors import SwathError
from swath.runtime.companion import serve


class Counting:
    def __init__(self, folder, state):
        self._folder, self.state = Path(folder), state or 0
        with (self._folder / "starts").open("a") as file:
            print(self.state, file=file)

    def _order(self):
        return (self._folder / "order").read_text()

    def step(self):
        self.state += 1
        if self._order() == "refuse":
            raise SwathError("a file", "cannot be written", "Free some space.")
        while self._order() == "hang":
            time.sleep(0.01)
        return 0.01

    def finish(self):
        if self._order() == "die at the end":
            os._exit(3)
        time.sleep(self.step())
        return self._order() == "more"


if __name__ == "__main__":
    serve(Counting)
