import os

import pytest
from cubes import random_lines, save_envi, stored_bytes
from numpy.testing import assert_array_equal
from source_reading import collect, read_once

from swath.formats.errors import SwathError
from swath.runtime.sources import open_source

VALUES = random_lines()


@pytest.fixture
def camera():
    """The writing end of a pipe that stands in for standard input."""
    original, (reading, writing) = os.dup(0), os.pipe()
    os.dup2(reading, 0)
    with open(writing, "wb", 0) as file:
        yield file
    os.dup2(original, 0)
    os.close(original)
    os.close(reading)


def test_a_frame_survives_a_timeout(camera):
    source, content = open_source("-", frame="6x5"), stored_bytes(VALUES)
    assert source.live and not open_source("-", frame="6x5", lossless=True).live
    for piece in (b"", content[:7], content[7:31]):
        camera.write(piece)
        assert read_once(source)[0].count == 0
    camera.write(content[31:])
    camera.close()
    numbers, lines, _ = collect(source)
    assert numbers == list(range(7)) and source.lines == 7
    assert_array_equal(lines, VALUES)


@pytest.mark.parametrize(("interleave", "order"), [("bil", ">"), ("bip", "<"), ("bip", ">")])
def test_a_header_describes_the_frames(camera, tmp_path, interleave, order):
    header = save_envi(tmp_path, VALUES, interleave, order, offset=75)
    camera.write(header.with_suffix(".img").read_bytes())
    camera.close()
    assert_array_equal(collect(open_source("-", header=header))[1], VALUES)


def test_an_end_within_a_frame_is_reported_after_the_whole_ones(camera):
    source = open_source("-", frame="6x5:uint16")
    camera.write(stored_bytes(VALUES)[:130])
    camera.close()
    assert collect(source, 2)[0] == [0, 1]
    with pytest.raises(SwathError, match="10 bytes into line 2"):
        collect(source)


def test_a_redirected_file_waits(camera, tmp_path):
    with save_envi(tmp_path, VALUES).with_suffix(".img").open("rb") as file:
        os.dup2(file.fileno(), 0)
    source = open_source("-", frame="6x5")
    assert not source.live
    assert_array_equal(collect(source)[1], VALUES)
