"""Small masks are pasted as MMDetection and torchvision paste them."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from swath.formats.model.detector import Rules
from swath.runtime.detection.paste import BoxesAndMasks, paste_boxes, without_masks

SEEN, SIZE, NAMES = (20, 60), (40, 45), {7: "tank", 3: "ship"}
BOXES = np.array([[9.3, 3.2, 40.9, 14.4], [-8.2, -2.7, 17.5, 6.1], [37.1, 11.3, 70, 24.2]], "f4")


def by_grid(mask, box):
    left, top, right, bottom = box
    y, x = np.mgrid[: SIZE[0], : SIZE[1]] + 0.5
    grid = np.stack([(x - left) / (right - left), (y - top) / (bottom - top)], -1) * 2 - 1
    return functional.grid_sample(mask, torch.tensor(grid[None]).float(), align_corners=False)[0, 0]


def by_frame(mask, box):
    middle, half = (box[:2] + box[2:]) / 2, (box[2:] - box[:2]) / 2 * 7 / 5
    (left, top), (right, bottom) = (middle - half).astype(int), (middle + half).astype(int) + 1
    size = int(bottom - top), int(right - left)
    canvas = torch.zeros(200, 200)
    canvas[50 + top : 50 + bottom, 50 + left : 50 + right] = functional.interpolate(
        functional.pad(mask, [1] * 4), size, mode="bilinear"
    )
    return canvas[50 : 50 + SIZE[0], 50 : 50 + SIZE[1]]


@pytest.mark.parametrize(("style", "oracle"), [("mmdetection", by_grid), ("torchvision", by_frame)])
def test_a_mask_is_stretched_over_its_box_in_the_images_own_pixels(style, oracle):
    masks = np.random.default_rng(0).random((3, 5, 5), np.float32)
    found = BoxesAndMasks(BOXES, np.array([0.75, 0.5, 0.25]), np.array([1, 0, 1]), masks)
    objects = paste_boxes(found, SEEN, SIZE, Rules(style=style), NAMES)
    assert [(o.category_id, o.name) for o in objects] == [(3, "ship"), (7, "tank"), (3, "ship")]
    for each, mask, box in zip(objects, masks, BOXES * [0.75, 2, 0.75, 2], strict=True):
        np.testing.assert_allclose(each.box, box, rtol=1e-6)
        image, (lines, samples) = np.zeros(SIZE, bool), each.mask.shape
        image[each.top : each.top + lines, each.left : each.left + samples] = each.mask
        wanted = oracle(torch.tensor(mask)[None, None], box).numpy()
        assert each.area > 10 and (image == (wanted > 0.5))[abs(wanted - 0.5) > 1e-4].all()


@pytest.mark.parametrize(
    ("box", "pixels"),
    [
        ([3.4, 5.6, 8.6, 9.4], (6, 3, (3, 6))),
        ([3.6, 5.6, 3.7, 5.7], (6, 4, (1, 1))),
        ([44.8, 39.8, 45, 40], (39, 44, (1, 1))),
    ],
)
def test_a_box_alone_covers_the_pixels_centred_in_it_and_at_least_one(box, pixels):
    found = without_masks(np.array([box], "f4"), np.array([0.5]), np.array([0]))
    (each,) = paste_boxes(found, SIZE, SIZE, Rules(), NAMES)
    assert (each.top, each.left, each.mask.shape) == pixels and each.mask.all()
