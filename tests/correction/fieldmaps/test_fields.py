"""Fields from arrays."""

from dataclasses import replace

import numpy as np
import pytest

from fodbids.correction.susceptibility import Encoding, Epi, UnusableField, opposed_field
from fodbids.correction.susceptibility.field import finished, undistort
from fodbids.correction.susceptibility.mapped import from_hertz, from_phase, mapped_field
from fodbids.correction.susceptibility.phase import radians, unwrap
from fodbids.spaces.cosines import Cosines

UP, DOWN = Encoding(1, 0.05), Encoding(1, -0.05)


@pytest.mark.parametrize("axis, seconds", [(1, 0.05), (0, -0.04), (2, 0.03)])
def test_opposed_images_give_the_field(head, axis, seconds):
    scan = head.scan(Encoding(axis, seconds))
    field = opposed_field(scan, head.scan(Encoding(axis, -seconds), seed=1))
    assert head.error(field.hz) < 2
    assert field.facts["MismatchAfter"] < field.facts["MismatchBefore"] / 4
    truth = head.density(head.points(scan.affine))
    corrected = undistort(scan.volume, field.hz, scan.encoding)
    assert np.std(corrected - truth) < np.std(scan.volume - truth) / 2


def test_the_other_image_may_differ_in_pose_grid_readout_contrast_and_shading(head):
    shape = (44, 30, 36)
    affine = head.grid((-3.5, 3.5, 3.5), shape, order=(1, 2, 0))
    pose = head.pose((4, -3, 5), (3, 0, -4))
    other = head.scan(Encoding(0, 0.035), affine, shape, pose, contrast=lambda t: 3 * t**1.6)
    other = replace(other, volume=other.volume * np.linspace(0.8, 1.2, 44)[:, None, None])
    field = opposed_field(head.scan(UP), other)
    assert head.error(field.hz) < 5
    assert field.facts["Rotation"] == pytest.approx(7.07, abs=0.5)
    assert field.facts["Translation"] == pytest.approx(5, abs=0.7)


def test_a_sharp_change_of_shading_stays_out_of_the_field(head):
    other = head.scan(DOWN, seed=1)
    shading = np.where(np.arange(26) < 13, 0.7, 1.2)
    field = opposed_field(head.scan(UP), replace(other, volume=other.volume * shading))
    assert head.error(field.hz) < 4


def test_a_move_along_the_phase_encoding_is_not_all_taken_for_field(head):
    other = head.scan(DOWN, pose=head.pose(millimetres=(6, 6, -6)), seed=1)
    assert head.error(opposed_field(head.scan(UP), other).hz) < 9  # half the move is 15 Hz


@pytest.mark.parametrize("slices", [1, 3])
def test_a_slab_is_fitted(head, slices):
    shape = (30, 38, slices)
    affine = head.grid(shape=shape)
    field = opposed_field(head.scan(UP, affine, shape), head.scan(DOWN, affine, shape, seed=1))
    assert head.error(field.hz, affine) < 3


def test_unusable_pairs_are_refused(head):
    scan, other = head.scan(UP), head.scan(DOWN)
    noise = np.random.default_rng(0).rayleigh(100, head.shape)
    for wrong, reason in [
        (head.scan(UP), "not opposed"),
        (replace(head.scan(UP, seed=1), encoding=DOWN), "as well without a field"),
        (replace(other, volume=noise), "still differ"),
        (replace(other, volume=np.full(head.shape, np.nan)), "blank"),
        (replace(other, affine=head.pose(millimetres=(400, 0, 0)) @ other.affine), "overlap"),
    ]:
        with pytest.raises(UnusableField, match=reason):
            opposed_field(scan, wrong)


def test_a_finished_field_folds_nowhere_and_is_otherwise_unchanged():
    hz = np.zeros((2, 30, 2))
    hz[:, 12:18] = 100
    scan = Epi(hz, np.diag([2.0, 2, 2, 1]), DOWN)
    field = finished(hz, scan, hz >= 0)
    assert np.diff(np.arange(30)[:, None] + field.hz * DOWN.seconds, axis=1).min() > 0.04
    assert field.hz[0, [0, 17, 25], 0] == pytest.approx([0, 100, 0], abs=1e-3)
    assert field.facts["ShiftMax"] == 10


def test_projecting_is_the_transpose_of_expanding():
    rng = np.random.default_rng(0)
    cosines = Cosines(np.array([9.0, 12, 20]), np.full(3, 5), [np.arange(n) for n in (7, 8, 9)])
    coefficients, volumes = rng.normal(size=cosines.shape), rng.normal(size=(2, 7, 8, 9))
    assert np.sum(cosines.expand(coefficients) * volumes) == pytest.approx(
        np.sum(coefficients * cosines.project(*volumes))
    )


def test_unwrapping_goes_round_noise_and_centres_each_piece():
    x, y, _ = np.indices((30, 30, 6))
    truth = 1.1 * (y - 14.5) + 0.01 * (x - 15) ** 2
    noisy = (abs(y - 15) < 2) & (x > 3) & (x < 14)
    phase = np.where(noisy, np.random.default_rng(0).uniform(-3, 3, x.shape), truth)
    mask = x != 20
    found = unwrap(np.angle(np.exp(1j * phase)), mask)
    assert np.abs(found - truth)[mask & ~noisy].max() < 1e-4


@pytest.mark.parametrize(
    "scale, offset", [(np.pi, 0), (3141.6, 0), (4096, 0), (2048, 2048), (30000, 30000)]
)
def test_phase_is_read_in_any_common_scale(scale, offset):
    shares = np.linspace(-1, 0.9995, 50)
    assert radians(shares * scale + offset) == pytest.approx(shares * np.pi, abs=0.01)


@pytest.fixture(scope="module")
def gradient_echo(head):
    """Several wraps deep, on another grid, after the head has moved."""
    shape = (36, 42, 22)
    affine = head.grid((-3.5, 3.5, 5), shape)
    phase, magnitude = head.gradient_echo(0.012, affine, shape, head.pose((3, 2, -4), (4, -5, 3)))
    return from_phase(phase, 0.012, magnitude, affine)


def test_a_gradient_echo_map_is_unwrapped_and_aligned(head, gradient_echo):
    field = mapped_field(head.scan(DOWN), gradient_echo)
    assert head.error(field.hz) < 2
    assert field.facts["LikenessAfter"] > field.facts["LikenessBefore"]


def test_a_map_of_the_wrong_sign_is_refused(head, gradient_echo):
    with pytest.raises(UnusableField, match="sign of the scan's PhaseEncodingDirection"):
        mapped_field(replace(head.scan(DOWN), encoding=UP), gradient_echo)


def test_a_map_of_part_of_the_head_is_refused(head, gradient_echo):
    part = replace(gradient_echo, mask=gradient_echo.mask & (np.arange(22) < 8))
    with pytest.raises(UnusableField, match="covers only"):
        mapped_field(head.scan(DOWN), part)


@pytest.mark.parametrize(
    "factor, axis, advice",
    [(2, 1, "TotalReadoutTime"), (2 * np.pi, 1, "rad/s"), (1, 0, "along j-; check the axis")],
)
def test_a_map_at_the_wrong_scale_or_axis_is_refused(head, gradient_echo, factor, axis, advice):
    scan = replace(head.scan(DOWN), encoding=Encoding(axis, factor * DOWN.seconds))
    with pytest.raises(UnusableField, match=advice):
        mapped_field(scan, gradient_echo)


def test_a_map_that_is_too_weak_is_applied_with_a_doubt(head, gradient_echo):
    scan = replace(head.scan(DOWN), encoding=Encoding(1, DOWN.seconds / 2))
    assert "twice the field" in mapped_field(scan, gradient_echo).doubts[0]


def test_a_map_in_radians_is_refused_even_without_a_magnitude(head):
    hz = 2 * np.pi * head.hz(head.points(head.grid()))
    with pytest.raises(UnusableField, match="check the map's Units"):
        mapped_field(head.scan(UP), from_hertz(hz, None, head.grid()))


@pytest.mark.parametrize("masked", [False, True])
def test_a_map_in_hertz_that_wraps_is_unwrapped(head, masked):
    phase, magnitude = head.gradient_echo(0.012, head.grid(), head.shape)
    hz = phase / (2 * np.pi * 0.012) * (magnitude > 100 if masked else 1)
    field = mapped_field(head.scan(DOWN), from_hertz(hz, magnitude, head.grid()))
    assert head.error(field.hz) < 2


def test_a_pair_on_the_wrong_axis_is_refused(head):
    pair = [replace(head.scan(own), encoding=Encoding(0, own.seconds)) for own in (UP, DOWN)]
    with pytest.raises(UnusableField, match="along j explains"):
        opposed_field(*pair)


def test_a_pair_of_one_polarity_is_refused_though_the_head_moved(head):
    other = head.scan(UP, pose=head.pose((5, 0, 4), (2, 5, -3)), seed=1)
    with pytest.raises(UnusableField, match="really opposed"):
        opposed_field(head.scan(UP), replace(other, encoding=DOWN))


def test_an_opposed_slab_is_refused_or_doubted(head):
    def field(slices):
        shape = (30, 38, slices)
        return opposed_field(head.scan(UP), head.scan(DOWN, head.grid(shape=shape), shape))

    with pytest.raises(UnusableField, match="covers only"):
        field(6)
    assert "extrapolated" in field(10).doubts[0]


def test_slice_dropout_in_the_only_opposed_volume_is_bridged(head):
    other = head.scan(DOWN, seed=1)
    other.volume[:, :, [9, 12, 13]] *= 0.3
    field = opposed_field(head.scan(UP), other)
    assert head.error(field.hz) < 3 and "lost signal" in field.doubts[0]
