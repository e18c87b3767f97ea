"""The program of an `isolation.Child`: it answers pickled calls on its standard input."""

import logging
import os
import pickle
import resource

from ..formats.errors import SwathError
from .isolation import ChildError, attempt


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def serve() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    answers = os.fdopen(os.dup(1), "wb")
    warnings = _Warnings()
    os.dup2(2, 1)  # what a library prints must not land among the answers
    logging.getLogger("swath").addHandler(warnings)
    calls = os.fdopen(0, "rb")
    while calls.peek(1):
        function, arguments = pickle.load(calls)
        result = error = None
        try:
            result = attempt(function, *arguments)
        except (SwathError, ChildError) as raised:
            error = raised
        pickle.dump((result, error, warnings.messages), answers)
        answers.flush()
        warnings.messages.clear()


if __name__ == "__main__":
    serve()
