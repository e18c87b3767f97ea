"""More workers than cores, so that they lose their cores in the middle of blocks."""

import os

import numpy as np
import pytest
from engine_cases import pixels, random_plan, run_strips

from swath.cpp_ext.engine import Engine, instruction_sets

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="installed without a compiler")
DELAY, WIDTH, BANDS, CLASSES = 24, 700, 17, 5


@pytest.fixture
def two_cores():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores := {*sorted(before)[:2]})
    yield cores
    os.sched_setaffinity(0, before)


@pytest.mark.parametrize("strip", [2, 6, 16])
def test_the_result_is_one_workers_and_the_caller_keeps_its_cores(two_cores, strip):
    plan, image = random_plan((32, 48, 32, 16), BANDS, CLASSES, 0), pixels(0, 64, WIDTH, BANDS)
    alone, crowded = (
        run_strips(
            Engine(plan, strip, WIDTH, workers, logits=True, delay=DELAY),
            image,
            strip,
            DELAY,
            CLASSES,
        )
        for workers in (1, 6)
    )
    np.testing.assert_array_equal(crowded, alone)
    assert np.ptp(alone) > 0 and os.sched_getaffinity(0) == two_cores
