"""An option is applied or refused, from the command line and from Python alike."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import numpy as np
import pytest
from flight import expected_rows, make_cube, make_model, stored_rows, use_stand_in

from swath.formats.errors import SwathError
from swath.runtime import run
from swath.runtime.downlink import Receiver
from swath.runtime.flight.options import RunOptions
from swath.runtime.options import InputKind, flag
from swath.runtime.position import read_finds

DECLARED = {field.name: declaration for field, declaration in RunOptions.declared()}


@pytest.mark.parametrize(
    "name", [name for name, each in DECLARED.items() if InputKind.IMAGES not in each.scope.inputs]
)
def test_a_folder_of_images_refuses_each_option_that_it_has_no_use_for(name):
    with pytest.raises(SwathError, match=f"^{flag(name)}: is for a flight line"):
        RunOptions(**{name: 7}).check("images", InputKind.IMAGES)


@pytest.mark.parametrize("name", [name for name, each in DECLARED.items() if each.needs])
def test_an_option_without_the_one_that_it_needs_is_never_passed_over_in_silence(name, caplog):
    kind = next(each for each in InputKind if each in DECLARED[name].scope.inputs)
    try:
        RunOptions(**{name: 7}).check("source", kind)
        said = caplog.text
    except SwathError as error:
        said = str(error)
    assert f"{flag(name)}: is only for {flag(DECLARED[name].needs)}" in said


def test_the_command_line_has_every_option(cli):
    listed = cli("run", "--help")[1].replace(",", " ").split()
    assert {*map(flag, DECLARED)} <= {*listed}


def test_python_has_the_view_the_finds_and_the_downlink(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    model, (header, cube) = make_model(tmp_path / "model"), make_cube(tmp_path / "cube.hdr", 40)
    rows, answers = expected_rows(cube), []
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()

    def visit(*_):
        socket.create_connection(address).close()
        answers.append(True)

    options = {"view": True, "listen": str(address[1]), "on_rows": visit, "downlink_kbps": 5000}
    options |= {"find": [model.classes[rows[0, 0] - 1]], "min_pixels": 1}
    with Receiver("udp://127.0.0.1:0", tmp_path / "ground") as ground, ThreadPoolExecutor() as pool:
        received = pool.submit(ground.receive, 60)
        run(model, header, tmp_path / "air", downlink=ground.address, **options)
    assert answers and received.result().status == "complete"
    np.testing.assert_array_equal(stored_rows(tmp_path / "ground"), rows)
    assert sum(each.pixels for each in read_finds(tmp_path / "air")) == (rows == rows[0, 0]).sum()
    for path in tmp_path / "air/run.json", model.folder / "manifest.json":
        assert json.loads(path.read_text())["swath_version"] == version("swath")


@pytest.mark.parametrize(
    ("name", "given", "value"),
    [
        ("boresight", np.array([1.5, 2, 3]), (1.5, 2.0, 3.0)),
        ("lever_arm", "1,2,-3", (1.0, 2.0, -3.0)),
        ("lines", (np.int64(2), np.uint8(30)), (2, 30)),
        ("lines", "5:40", (5, 40)),
        ("flip", np.True_, True),
        ("strip", np.int64(16), 16),
        ("max_delay", np.float32(2.5), 2.5),
    ],
)
def test_python_may_give_numpy_values_or_the_command_lines_text(name, given, value):
    assert repr(getattr(RunOptions(**{name: given}), name)) == repr(value)


@pytest.mark.parametrize(
    ("name", "given"), [("lines", slice(5, 40)), ("lines", "5"), ("overlap", "a"), ("fov", [None])]
)
def test_a_value_of_the_wrong_kind_is_refused_by_name(name, given):
    with pytest.raises(SwathError, match=f"^{flag(name)}: "):
        RunOptions(**{name: given})
