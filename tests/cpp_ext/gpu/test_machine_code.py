"""What nvcc makes of the kernels: their registers, and the loads and stores in their SASS."""

import ctypes
import functools
import json
import os
import re
import subprocess
from collections import Counter

import pytest
from gpu_tools import compiled_plugins, demangled, shim_library, tool

from swath.bench.selftest.kernels import CudaTrials
from swath.cpp_ext.gpu import toolchain

FAMILIES = {"cell_pool", "channel_gate", "ingest", "level_fusion", "roi_align", "spatial_gate"}
# 80 registers let three blocks of 256 threads share a multiprocessor. These two hold more values
# in each thread by design.
MAX_REGISTERS = 80
LARGE_KERNELS = ("level_fusion::fuse<", "channel_gate::pool_groups<signed char>")
MAX_LARGE_REGISTERS = 128
NARROW_LOADS = {"LDG.8", "LDG.16"}

builds = pytest.mark.parametrize(
    "build",
    [
        pytest.param((87, (87,), None), id="Orin"),
        pytest.param((87, (87,), "cuda-12.6"), id="Orin, CUDA 12.6", marks=pytest.mark.slow),
        pytest.param((110, (87, 110), None), id="Thor", marks=pytest.mark.slow),
    ],
)


def _usage(capability, *options):
    """What `swath plugins` reported of each kernel, by name."""
    report = json.loads((compiled_plugins(*options) / "report.json").read_text())
    own = [each for each in report["kernels"] if each["capability"] == capability]
    return dict(zip(demangled(each["kernel"] for each in own), own, strict=True))


@functools.cache
def _accesses(capability, *options):
    """Counts each kernel's global and local loads and stores by their bits, as in LDG.128."""
    programs = tool("cuda-tools/bin")
    library = compiled_plugins(*options) / toolchain.library_name()
    command = [programs / "cuobjdump", "--dump-sass", "-arch", f"sm_{capability}", library]
    settings = os.environ | {"NVDISASM_PATH": str(programs)}
    listing = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
    _, *parts = re.split(r"Function : (\w+)", listing.stdout)

    def count(code):
        found = re.findall(r"\b(LDG|STG|LDL|STL)\b(?:\.E)?(?:\.[US]?(8|16|64|128)\b)?", code)
        return Counter(f"{kind}.{bits or 32}" for kind, bits in found)

    return dict(zip(demangled(parts[::2]), map(count, parts[1::2]), strict=True))


@builds
def test_no_kernel_spills_or_takes_too_many_registers(build):
    usage = _usage(*build)
    assert {name.split("::")[0] for name in usage} == FAMILIES
    for name, each in usage.items():
        assert (each["spill_bytes"], each["stack_bytes"]) == (0, 0), name
        limit = MAX_LARGE_REGISTERS if name.startswith(LARGE_KERNELS) else MAX_REGISTERS
        assert each["registers"] <= limit, name


@pytest.mark.slow
@builds
def test_no_kernel_touches_local_memory(build):
    accesses = _accesses(*build)
    assert set(accesses) == set(_usage(*build))
    for name, counts in accesses.items():
        assert not any(kind.startswith(("LDL", "STL")) for kind in counts), name


@pytest.mark.slow
@builds
def test_vectorised_features_are_read_16_bytes_at_a_time(build):
    pattern = r".*, true>|\w+_gate::pool_groups<.*"
    vectorised = {k: v for k, v in _accesses(*build).items() if re.fullmatch(pattern, k)}
    assert {name.split("::")[0] for name in vectorised} == FAMILIES - {"ingest"}
    for name, accesses in vectorised.items():
        assert accesses["LDG.128"] and not NARROW_LOADS & set(accesses), (name, accesses)


@pytest.mark.slow
@builds
def test_vectorised_results_are_written_in_one_store(build):
    pattern = r".*<.*, (signed char|__half), (true|false)>"
    writers = {k: v for k, v in _accesses(*build).items() if re.fullmatch(pattern, k)}
    assert {name.split("::")[0] for name in writers} == FAMILIES - {"ingest"}
    for name, accesses in writers.items():
        # From NCHW, a RoIAlign thread takes eight channels, which in INT8 are eight bytes.
        eight_bytes = re.fullmatch(r"roi_align::.*, signed char, false>", name)
        assert accesses["STG.64" if eight_bytes else "STG.128"], (name, accesses)


@pytest.mark.slow
@builds
def test_a_roi_align_sample_takes_four_loads(build):
    accesses = _accesses(*build)
    for types in "signed char, signed char", "signed char, float", "__half, __half":
        assert accesses[f"roi_align::align<{types}, true>"]["LDG.128"] == 4
    # From NCHW it takes 32 for half as many channels, which also shows that narrow loads are seen.
    assert accesses["roi_align::align<signed char, signed char, false>"]["LDG.8"] == 32


def test_the_toolkit_that_stands_for_jetpack_6_is_cuda_12_6():
    assert toolchain.nvcc_version(str(tool("cuda-12.6/bin/nvcc"))).startswith("12.6.")


@pytest.mark.slow
def test_the_selftests_small_cases_launch_every_kernel():
    take_launched = ctypes.CDLL(str(shim_library())).shim_take_launched
    take_launched.restype = ctypes.c_char_p
    take_launched()
    checks = [trial.check() for trial in CudaTrials(shim_library()).awkward()]
    assert [check for check in checks if check.status != "passed"] == []
    assert set(demangled(take_launched().decode().split())) == set(_usage(87))
