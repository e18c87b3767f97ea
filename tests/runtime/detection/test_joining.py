"""Which pieces are linked, what they are merged into, and when an object is let out."""

import numpy as np
import pytest

from swath.formats.annotations.instances import Instance
from swath.runtime.detection.pieces import (
    DetectionWindow,
    ObjectPiece,
    Rect,
    links,
    may_match,
    merge,
    repeats,
    shared_pixels,
)
from swath.runtime.detection.stitch import Stitcher, spans, to_image_pixels, window_at
from swath.runtime.detection.windows import on_data

WEST = DetectionWindow(Rect(100, 50, 200, 150), Rect(100, 50, 180, 150))
EAST = DetectionWindow(Rect(160, 50, 260, 150), Rect(180, 50, 260, 150))


def block(left, top, right, bottom, score=0.9, category=1):
    mask = np.ones((bottom - top, right - left), bool)
    return Instance(category, score, (left, top, right, bottom), mask, top, left)


def test_shared_pixels_are_those_of_both_masks_drawn_on_one_image():
    random = np.random.default_rng(0)
    for _ in range(60):
        objects, images = [], np.zeros((2, 30, 30), bool)
        for image in images:
            (top, left), size = random.integers(8, 16, 2), random.integers(1, 10, 2)
            mask = random.random(size) < 0.7
            image[top : top + size[0], left : left + size[1]] = mask
            objects.append(Instance(1, 0.9, (0, 0, 0, 0), mask, top, left))
        assert shared_pixels(*objects) == images.all(0).sum()


def test_rectangles_that_only_touch_have_nothing_in_common():
    rect = Rect(3, 5, 9, 12)
    assert rect.within(Rect(7, 2, 20, 8)) == (7, 5, 9, 8)
    assert rect.within(Rect(9, 2, 20, 8)) is None and rect.within(Rect(7, 12, 20, 18)) is None


def test_pairs_are_ruled_out_unless_their_extents_share_most_of_the_smaller():
    others = [block(23 + k, 30, 43, 40) for k in (0, 2)] + [block(50, 60, 60, 70)]
    assert may_match([block(20, 30, 30, 40)], others).tolist() == [[True, False, False]]


@pytest.mark.parametrize(("shift", "is_repeat"), [(3, True), (4, False)])
def test_objects_of_two_classes_are_one_from_an_iou_of_a_half(shift, is_repeat):
    assert repeats(block(20, 5, 30, 15), block(20 + shift, 5, 30 + shift, 15, 0.8, 2)) == is_repeat


@pytest.mark.parametrize(("right", "is_cut"), [(200, True), (196, True), (195, False)])
def test_a_piece_is_cut_when_it_ends_near_a_side_that_has_a_neighbour(right, is_cut):
    assert ObjectPiece(block(100, 50, right, 150), WEST).is_cut == is_cut


def test_a_centre_on_a_border_belongs_to_the_core_that_begins_there():
    on_border, above = block(170, 60, 190, 70), block(185, 30, 195, 60)
    assert [WEST.owns(on_border), EAST.owns(on_border), EAST.owns(above)] == [False, True, False]


def linked(west, east):
    pairs = links([ObjectPiece(o, WEST) for o in west], [ObjectPiece(o, EAST) for o in east])
    return [(west.index(a.found), east.index(b.found)) for a, b in pairs]


@pytest.mark.parametrize(("shift", "pairs"), [(3, [(0, 0)]), (4, [])])
def test_whole_pieces_are_linked_from_an_iou_of_a_half(shift, pairs):
    assert linked([block(170, 60, 180, 70)], [block(170 + shift, 60, 180 + shift, 70)]) == pairs


def test_a_piece_links_to_its_own_class_first_and_then_by_overlap_times_scores():
    ours = [block(170, 60, 190, 70, 0.2)]
    assert linked(ours, [block(170, 60, 190, 70, 0.9, 2), block(170, 60, 186, 70, 0.3)]) == [(0, 1)]
    assert linked(ours, [block(170, 60, 190, 70, 0.3), block(170, 60, 182, 70, 0.6)]) == [(0, 1)]
    assert linked(ours, [block(170, 60, 190, 70, 0.4), block(170, 60, 182, 70, 0.6)]) == [(0, 0)]


@pytest.mark.parametrize(("right", "pairs"), [(200, [(0, 0)]), (190, [])])
def test_only_a_cut_piece_is_linked_to_what_it_is_a_small_part_of(right, pairs):
    assert linked([block(right - 10, 60, right, 65)], [block(170, 55, 230, 90)]) == pairs


def merged(west, east):
    return merge([ObjectPiece(west, WEST), ObjectPiece(east, EAST)])


def test_two_cut_pieces_are_joined_and_scored_by_their_areas():
    whole = merged(block(120, 60, 200, 70, 0.9), block(160, 65, 220, 85, 0.4))
    assert (whole.box, whole.top, whole.left) == ((120, 60, 220, 85), 60, 120)
    assert whole.area == 1800 and whole.score == pytest.approx(0.6)
    assert whole.mask[0, 0] and whole.mask[-1, -1] and not whole.mask[0, -1]


@pytest.mark.parametrize(("score", "category"), [(0.55, 1), (0.65, 2)])
def test_joined_pieces_take_the_class_with_most_score_times_area(score, category):
    whole = merged(block(120, 60, 200, 70, 0.9), block(160, 65, 220, 85, score, 2))
    assert whole.category_id == category


@pytest.mark.parametrize(
    ("score", "category", "right"), [(0.1, 2, 200), (0.1, 1, 220), (0.3, 2, 220)]
)
def test_a_very_unsure_piece_of_another_class_is_left_out(score, category, right):
    whole = merged(block(120, 60, 200, 70, 0.9), block(160, 65, 220, 85, score, category))
    assert whole.box[2] == right


@pytest.mark.parametrize(("score", "is_taken"), [(0.3, True), (0.2, False)])
def test_a_whole_view_stands_for_a_cut_one_unless_it_is_far_less_sure(score, is_taken):
    view = block(168, 60, 230, 70, score)
    assert (merged(block(159, 60, 200, 70, 0.9), view) is view) == is_taken


@pytest.mark.parametrize(("score", "is_taken"), [(0.4, True), (0.5, False)])
def test_a_whole_view_must_cover_every_sure_piece(score, is_taken):
    view = block(168, 60, 230, 70, 0.9)
    assert (merged(block(110, 60, 200, 70, score), view) is view) == is_taken


def test_of_two_whole_views_the_surer_is_taken():
    views = block(170, 60, 188, 70, 0.6), block(172, 60, 190, 70, 0.7)
    assert merged(*views) is views[1]


def test_windows_are_spread_evenly_with_borders_in_the_middle_of_each_overlap():
    assert spans(100, 40, 8) == [(0, 40, 0, 36), (32, 72, 36, 68), (64, 100, 68, 100)]
    assert spans(30, 40, 8) == [(0, 30, 0, 30)]


def test_a_box_moves_with_its_window_and_ends_at_its_edge():
    found = [block(-4, 7, 30, 120), block(9, -3, 105, 20), block(5, 5, 5, 5)]
    moved = to_image_pixels(found, EAST)
    assert [each.box for each in moved] == [(160, 57, 190, 150), (169, 50, 260, 70)]


@pytest.mark.parametrize(("lines", "areas"), [(5, [15]), (4, [])])
def test_an_object_must_lie_at_least_half_on_data(lines, areas):
    valid = np.zeros((20, 20), bool)
    valid[: 2 + lines] = True
    assert [each.area for each in on_data([block(4, 2, 7, 12)], valid)] == areas


UPPER, LOWER = (window_at(down, (0, 100, 0, 100)) for down in ((0, 100, 0, 80), (60, 160, 80, 160)))


@pytest.mark.parametrize(
    ("top", "bottom", "cut", "waits"),
    [(65, 93, None, False), (67, 93, None, True), (20, 100, 20, True), (20, 100, 21, False)],
)
def test_an_object_waits_if_it_is_cut_or_centred_past_the_core(top, bottom, cut, waits):
    stitcher = Stitcher()
    now = stitcher.add_row([(UPPER, [block(10, top, 30, bottom)])], cut)
    assert (len(now), len(stitcher.unfinished), len(stitcher.finish())) == (not waits, waits, waits)


@pytest.mark.parametrize(
    ("score", "bottom", "is_new"), [(0.95, 90, False), (0.3, 90, True), (0.3, 88, False)]
)
def test_a_doubtful_fragment_hides_an_object_only_if_it_is_much_of_it(score, bottom, is_new):
    stitcher = Stitcher()
    assert stitcher.add_row([(UPPER, [block(10, 73, 30, 78, score)])])
    later = block(10, 72, 30, bottom)
    assert stitcher.add_row([(LOWER, [later])]) == [later] * is_new


def test_of_two_repeats_in_a_window_the_surer_is_reported():
    found = [block(10, 10, 30, 30, 0.6), block(12, 10, 32, 30, 0.7)]
    assert Stitcher().add_row([(UPPER, found)]) == found[1:]
