"""A flag that a released command accepted, and that can do nothing, gets a warning."""

import argparse
import json

import numpy as np
import pytest
from detector_data import write_dataset

from swath.scripts.commands import detector_training, train


def test_eval_names_a_flag_for_the_other_kind_of_result(cli, tmp_path):
    np.save(labels := tmp_path / "labels.npy", np.array([[1, 2]], np.uint8))
    coco = write_dataset(tmp_path / "cubes", [(96, 96)])
    found = [each | {"score": 0.9} for each in json.loads(coco.read_text())["annotations"]]
    (results := tmp_path / "results.json").write_text(json.dumps(found))
    for files, flag in (((labels, labels), "--resamples"), ((results, coco), "--ignore")):
        assert "no effect" not in cli("eval", *files)[2]
        status, _, said = cli("eval", *files, flag, 2)
        assert status == 0 and f"{flag}: is for a" in said


@pytest.mark.parametrize("words", [[], ["--weight-decay", "0"]])
def test_a_zero_for_a_detector_is_not_taken_for_silence(caplog, words):
    train.configure(parser := argparse.ArgumentParser())
    given = ["cubes", "--labels", "a.json", "--arch", "slim-mask-rcnn", "-o", "a.pt", *words]
    assert detector_training.is_wanted(parser.parse_args(given))
    assert [each.split(":")[0] for each in caplog.messages] == words[:1]
