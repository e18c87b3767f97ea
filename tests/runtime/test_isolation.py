import os
import signal
import time

import pytest

from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.runtime.isolation import Child, ChildError


def test_every_way_of_failing_is_reported_and_the_next_call_works(real_children):
    with Child() as child:
        first = child.call(os.getpid)
        assert first != os.getpid() and child.call(print, "noise on standard output") is None
        with pytest.raises(SwathError, match="absent: is not a MODEL"):
            child.call(open_model, "absent")
        with pytest.raises(ChildError, match=r"failed .*literal"):
            child.call(int, "x")
        with pytest.raises(ChildError, match=r"crashed \(Segmentation fault") as crash:
            child.call(os.kill, first, signal.SIGSEGV)
        second = child.call(os.getpid)
        with pytest.raises(ChildError, match="no answer") as hang:
            child.call(time.sleep, 60, timeout=0.1)
    assert crash.value.repeatable and not hang.value.repeatable
    with pytest.raises(ProcessLookupError):
        os.kill(second, 0)
