"""A RUN remembers which array of its file it read, and in which order of axes."""

import h5py
import numpy as np
import pytest
from flight import BANDS, make_model, use_stand_in

from swath.formats.errors import SwathError
from swath.formats.run.scene import read_scene
from swath.runtime import run
from swath.runtime.geo.origin import checked_cube

NAME = "a/long/path/of/groups/to/the/second_array_in_this_file"


def test_the_array_and_its_axes_belong_to_the_source(tmp_path, monkeypatch, caplog):
    use_stand_in(monkeypatch.setattr)
    model, path = make_model(tmp_path / "model"), tmp_path / "cube.h5"
    with h5py.File(path, "w") as file:
        file["first"] = file[NAME] = np.arange(BANDS * 400, dtype="u2").reshape(BANDS, 20, 20)
        file["other"] = file["first"][()]
    run(model, f"{path}:{NAME}:bsq", tmp_path / "run")
    caplog.clear()
    assert checked_cube(tmp_path / "run", read_scene(tmp_path / "run")) == path and not caplog.text
    for suffix, changed in ("other:bsq", "array"), (f"{NAME}:bands,samples,lines", "axes"):
        with pytest.raises(SwathError, match=f"differed in its {changed}"):
            run(model, f"{path}:{suffix}", tmp_path / "run", resume=True)
