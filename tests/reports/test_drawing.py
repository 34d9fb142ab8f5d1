"""A mirrored figure would hide, or fake, a mirrored fibre."""

from itertools import permutations, product

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core import harmonics
from fodbids.core.sphere import axis_angle, unit
from fodbids.reports.glyphs import crossing_region, draw_glyphs
from fodbids.reports.tracts import Segments
from fodbids.reports.views import PLANES, Stage

TILT = Rotation.from_euler("xyz", [15, -10, 12], degrees=True).as_matrix()
ORDERS = [
    np.eye(3)[:, list(order)] * signs
    for order in permutations(range(3))
    for signs in product((1, -1), repeat=3)
]
SOME = [np.eye(3), ORDERS[4], ORDERS[6], TILT @ ORDERS[29], TILT @ ORDERS[46]]
LETTERS = dict(zip("RASLPI", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
FIBRE = unit(np.array([1.0, -0.8, 0.6]))
DEGREE = harmonics.orders(8)


def grid(axes, shape=(21, 17, 13)):
    linear = axes * [2, 2.5, 3]
    affine = from_matvec(linear, -linear @ (np.array(shape) - 1) / 2)
    return affine, apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def pointed_at(picture, plane):
    """World vectors of the lit pixels, as a reader would take them from the edge letters."""
    left, right, bottom, top = (LETTERS[letter] for letter in plane.labels)
    assert (left == -right).all() and (bottom == -top).all()
    rows, columns = np.nonzero(picture)
    height, width = picture.shape
    return np.outer(columns - (width - 1) / 2, right) + np.outer((height - 1) / 2 - rows, top)


def long_axis(picture, plane):
    return np.linalg.eigh(np.cov(pointed_at(picture.max(-1) > 0.1, plane).T))[1][:, -1]


def flattened(vector, plane):
    return vector * (np.arange(3) != plane.through)


@pytest.mark.parametrize("tilt", [np.eye(3), TILT])
def test_a_marker_is_on_its_labelled_side_in_every_axis_order(tilt):
    spot = np.array([10, -10, 10])
    for axes in ORDERS:
        affine, points = grid(tilt @ axes)
        stage = Stage(np.ones(points.shape[:3], bool), affine)
        marker = stage.arrange(np.linalg.norm(points - spot, axis=-1) < 3)
        for plane in PLANES:
            picture = plane.cut(marker, np.argwhere(marker)[0, plane.through])
            side = np.sign(pointed_at(picture, plane).mean(0))
            assert (side == flattened(np.sign(spot), plane)).all()


@pytest.mark.parametrize("axes", SOME)
def test_glyphs_and_streamlines_run_along_the_bundle_in_the_image(axes):
    affine, points = grid(axes)
    stage = Stage(np.ones(points.shape[:3], bool), affine)
    bundle = (np.linalg.norm(np.cross(points, FIBRE), axis=-1) < 3) & (abs(points @ FIBRE) < 18)
    sh = harmonics.basis(FIBRE) * np.exp(-0.02 * DEGREE * (DEGREE + 1))
    segments = Segments([np.outer(np.linspace(-15, 15, 20), FIBRE)], stage)
    for plane in PLANES:
        shadow = plane.cut(stage.arrange(bundle).any(plane.through, keepdims=True), 0)
        expected = long_axis(shadow[..., None], plane) * stage.spacing
        glyph = draw_glyphs(sh[None, None], stage.camera(plane), np.zeros((1, 1, 3)))
        assert axis_angle(long_axis(glyph, plane), expected) < 5
        assert axis_angle(long_axis(segments.whole(plane, 1), plane), expected) < 5


@pytest.mark.parametrize("axes", SOME)
def test_a_streamline_is_on_its_labelled_side(axes):
    affine, points = grid(axes)
    stage, spot = Stage(np.ones(points.shape[:3], bool), affine), np.array([10, -10, 10])
    segments = Segments([spot + np.outer([-1, 0, 1], FIBRE)], stage)
    for plane in PLANES:
        side = np.sign(pointed_at(segments.whole(plane, 1).any(-1), plane).mean(0))
        assert (side == flattened(np.sign(spot), plane)).all()


def test_glyph_colour_is_the_world_direction_and_tiles_keep_their_place():
    sh = np.zeros((2, 3, 45))
    sh[0, 2] = harmonics.basis(np.array([0.0, 0, 1])) * np.exp(-0.02 * DEGREE * (DEGREE + 1))
    stage = Stage(np.ones((9, 9, 9), bool), from_matvec(ORDERS[29]))
    picture = draw_glyphs(sh, stage.camera(PLANES[1]), np.zeros((2, 3, 3)))
    tiles = picture.reshape(2, -1, 3, len(picture) // 2, 3).sum((1, 3))
    assert np.argwhere(tiles.any(-1)).tolist() == [[0, 2]]
    assert tiles[0, 2].argmax() == 2


@pytest.mark.parametrize("slices", [1, 2, 5])
def test_a_thin_slab_is_shown_whole_in_its_own_plane(slices):
    affine, points = grid(TILT @ np.eye(3)[:, [1, 2, 0]], (20, 18, slices))
    stage = Stage(np.ones(points.shape[:3], bool), affine)
    assert [plane.name for plane in stage.planes] == ["sagittal"]
    assert {plane.cut(stage.mask, i).shape for plane, i in stage.central_slices()} == {(18, 20)}


def test_the_glyph_region_holds_the_crossing():
    stage = Stage(np.ones((40, 36, 30), bool), np.eye(4))
    peaks = np.zeros((40, 36, 30, 2, 3))
    peaks[..., 0, 0] = 1
    peaks[24:32, 12, 8:15, 1, 2] = 0.7
    region = crossing_region(stage, peaks, np.full((40, 36, 30), 0.4))
    assert region.plane.name == "coronal"
    assert np.count_nonzero(region.cut(peaks)[..., 1, 2]) == 8 * 7
