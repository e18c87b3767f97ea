"""How the faults of a segmenter in another process reach the run."""

import os
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.runtime.inference.isolated import IsolatedSegmenter, can_isolate

pytestmark = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="needs Linux")


def test_a_segmenter_that_does_not_open_says_why():
    def refuse():
        raise SwathError("the model", "is damaged", "Copy it again.")

    with pytest.raises(SwathError, match="the model: is damaged"):
        IsolatedSegmenter(refuse, 5, 3)
    with pytest.raises(SwathError, match=r"the backend: failed \(division by zero"):
        IsolatedSegmenter(lambda: 1 / 0, 5, 3)


def test_objects_gather_until_taken_and_a_failed_step_names_the_backend():
    found = iter([[], ["boat"], ["buoy"]])
    inner = SimpleNamespace(
        backend="native", precision="", mode="", strip=4, context=0, lookahead=0
    )
    inner.encoding = SimpleNamespace(dtype=np.dtype("f4"))
    inner.push, inner.finish = lambda lines, *_: lines.sum(2), lambda: 1 / 0
    inner.take_objects = lambda: next(found)
    with closing(IsolatedSegmenter(lambda: inner, 5, 3)) as outer:
        for lines in 4, 2:
            assert outer.push(np.full((lines, 5, 3), 2.5)).tolist() == [[7.5] * 5] * lines
        assert [outer.take_objects(), outer.take_objects()] == [["boat", "buoy"], []]
        with pytest.raises(SwathError, match="failed with backend native"):
            outer.finish()


@pytest.mark.parametrize(("ingest", "isolated"), [("cpu", True), ("cuda", False)])
def test_cuda_ingest_keeps_the_engine_in_this_process(monkeypatch, ingest, isolated):
    monkeypatch.setenv("SWATH_INGEST", ingest)
    assert can_isolate() == isolated
