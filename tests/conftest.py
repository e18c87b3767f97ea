import logging
import os
import re
import sys
from functools import cache, partial
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from shared_folders import SharedFolders

from swath.cpp_ext.engine import instruction_sets
from swath.formats.model.folder import open_model
from swath.runtime.isolation import Child, attempt
from swath.runtime.planning.checks import trial
from swath.scripts.main import main

_CALL = Child.call

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# Tests run side by side, where threads that spin while they wait cost far more than they gain.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    phases=(Phase.explicit, Phase.generate),
)
settings.load_profile("quick")


def pytest_terminal_summary(terminalreporter):
    """Name the engine's kernels that no test can have run. The ingest's follow the same lines."""
    folder = Path(__file__).parents[1] / "cpp_ext" / "cpu" / "engine"
    sources = "".join(path.read_text() for path in sorted(folder.glob("isa_*.cpp")))
    written = re.findall(r'"([\w-]+)"', "".join(re.findall(r"const Isa [^;]+", sources)))
    untested = ", ".join(name for name in written if name not in instruction_sets())
    terminalreporter.write_line(f"Instruction sets that this CPU left untested: {untested}")


def _one_strip(choice):
    trial._timers[choice].rate(0)
    return 1.0


@pytest.fixture(scope="session", autouse=True)
def _quick_checks(tmp_path_factory):
    """Backends are checked in this process, where a test's patches hold and no library has to be
    loaded again. `real_children` undoes that, and a `swath` in a subprocess is not affected."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SWATH_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setattr(Child, "call", lambda _, *call, timeout=None: attempt(*call))
        patch.setattr("swath.runtime.planning.checks.trial.SAMPLES", 0)
        patch.setattr("swath.runtime.planning.checks.trial.WARM_SECONDS", 0)
        patch.setattr("swath.runtime.planning.checks.plugin_trial.ROUNDS", 1)
        patch.setattr("swath.runtime.planning.checks.plugin_trial.ROUND_SECONDS", 0)
        # The first backend that passes wins, however loaded the machine is.
        patch.setattr("swath.runtime.planning.checks.trial._round", _one_strip)
        yield


@pytest.fixture(scope="session", autouse=True)
def _one_onnx_registry():
    """PyTorch takes over a second to rebuild its table of ONNX operators for each export."""
    if "torch" in sys.modules:
        from torch.onnx._internal.exporter._registration import ONNXRegistry

        ONNXRegistry.from_torchlib = staticmethod(cache(ONNXRegistry.from_torchlib))


@pytest.fixture(autouse=True)
def _usual_log_level():
    """The command lowers it, and a later test would then catch more messages than it does alone."""
    logging.getLogger("swath").setLevel(logging.NOTSET)


@pytest.fixture
def real_children(monkeypatch, tmp_path):
    monkeypatch.setattr(Child, "call", _CALL)
    monkeypatch.setenv("SWATH_CACHE", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def shared_data():
    """Real data kept beside the checkout, which its licences keep out of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data folder is absent")
    return folder


@pytest.fixture
def cli(capsys):
    """Run `swath` in this process; returns (exit status, standard output, standard error)."""

    def run(*words):
        capsys.readouterr()
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    yield run
    logging.getLogger("swath").handlers.clear()  # theirs is a stream that capsys now closes


@pytest.fixture(scope="session")
def shared_folders(tmp_path_factory):
    return SharedFolders(tmp_path_factory)


@pytest.fixture(autouse=True)
def _shared_folders_stay_as_made(shared_folders):
    """A test that wrote into one would make others fail, or pass, by the order that they run in."""
    yield
    changed = shared_folders.take_changes()
    assert not changed, "This test, or one beside it, must work on a copy: see `own_copy`."


@pytest.fixture(scope="session")
def tiny_files(shared_folders):
    """A folder with `cube.hdr`, and the bare state dicts `gated.pt` and `plain.pt`. Read only."""

    def make(folder):
        import tiny
        import torch

        from swath.formats.cubes.envi import write_cube

        folder.mkdir()
        wavelengths = [450.0 + 80 * band for band in range(tiny.BANDS)]
        write_cube(folder / "cube.hdr", tiny.scene(48, 64).swapaxes(1, 2), wavelengths)
        torch.save(tiny.network().state_dict(), folder / "gated.pt")
        torch.save(tiny.network(None).state_dict(), folder / "plain.pt")

    return shared_folders.made_by("tiny", make)


def _export_tiny(files, name, output):
    import tiny

    from swath.export import export

    settings = {"scale": tiny.SCALE, "tile": tiny.TILE, "min_agreement": 0.85}
    export(files / f"{name}.pt", output, calib=files / "cube.hdr", **settings)


@pytest.fixture(scope="session")
def tiny_model(shared_folders, tiny_files):
    """A MODEL folder with attention gates: 6 bands, 3 classes, tile 16, scale 4096. Read only."""
    return shared_folders.made_by("gated", partial(_export_tiny, tiny_files, "gated"))


@pytest.fixture(scope="session")
def tiny_plain_model(shared_folders, tiny_files):
    """The same without gates."""
    return shared_folders.made_by("plain", partial(_export_tiny, tiny_files, "plain"))


@pytest.fixture(scope="session")
def reference_model(shared_folders, shared_data):
    """The real U-Net-m checkpoint as an open INT8 Model. Read only."""
    from swath.export import export

    files = shared_data / "reference_unetm"
    make = partial(export, files / "unetm_se_prelu.pt", scale=16384, calib=files / "cube.hdr")
    return open_model(shared_folders.made_by("reference", make))
