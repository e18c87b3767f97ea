"""A disk that is full, without the rights to mount one."""

import contextlib
import resource


@contextlib.contextmanager
def file_size_limit(size):
    """No file of this process may grow past `size` bytes. Python ignores the signal for it."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
