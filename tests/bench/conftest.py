import pytest


@pytest.fixture
def root(tmp_path, monkeypatch):
    """An empty folder that the benchmark takes for the system's root, on a machine with no GPU."""
    folder = tmp_path / "root"
    folder.mkdir()
    monkeypatch.setattr("swath.bench.board.survey.ROOT", folder)
    monkeypatch.setattr("swath.bench.board.survey.find_gpu", lambda: "there is no NVIDIA GPU")
    for library in "NVML", "CUDA":
        monkeypatch.setattr(f"swath.bench.board.nvml.{library}", str(folder / "absent.so"))
    return folder
