"""PyTorch's forms of the CUDA operators, on the CPU, and the ratio that is reported."""

import pytest
import torch

from swath.bench.selftest import kernel_peers
from swath.cpp_ext.gpu import cases
from swath.cpp_ext.gpu.reference import expected, relative_error

SMALL = {
    "se": cases.channel_gate((2, 5, 7, 9), 3, "float32"),
    "cbam": cases.channel_gate((2, 5, 7, 9), 3, "float32", pools=3),
    "spatial": cases.spatial_gate((2, 11, 9, 13), 7, "float32"),
    "cells": cases.cell_pool((2, 9, 23, 64), (8, 4), "float32"),
    "fusion": cases.level_fusion(1, 6, ((8, 12), (4, 6), (2, 3)), "float32"),
}


@pytest.mark.parametrize("name", SMALL)
def test_every_form_does_the_kernels_work(name, monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda operator, **_: operator)
    forms = dict(kernel_peers.peer_forms(SMALL[name], "cpu"))
    assert len(forms) == 4
    for operator in forms.values():
        assert relative_error(operator().numpy(), expected(SMALL[name])) < 1e-5


def test_the_ratio_is_against_the_fastest_form():
    seconds = {"eager": [9, 9, 9], "compiled": [4, 6, 3], "Swath": [2, 2, 3]}
    detail, figures = kernel_peers.summarise(seconds)
    assert figures == {"milliseconds": 2000, "peer_milliseconds": 4000, "speed_ratio": 2}
    assert detail.startswith("2.00x the fastest form (compiled)")


def test_a_peer_that_cannot_run_is_skipped(monkeypatch, tmp_path):
    def no_gpu(call, device):
        raise RuntimeError("no CUDA")

    monkeypatch.setattr(kernel_peers, "peer_forms", no_gpu)
    monkeypatch.setitem(cases.TYPICAL, "small", cases.AWKWARD["cells, odd"])
    check = kernel_peers.check_against_peer(tmp_path, "small", "float32")
    assert (check.status, check.detail) == ("skipped", "PyTorch could not run it: no CUDA")
