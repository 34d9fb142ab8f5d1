"""Images that contradict their table, and signal that is missing from part of a volume."""

import numpy as np
import pytest
from scipy import ndimage

from fodbids.core.scan import unmask
from fodbids.errors import InputError
from fodbids.inputs.checks.slices import out_of_view
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.scans import ReadSettings, read_scan, read_series
from fodbids.simulation.phantom import crossing_phantom

SCAN = crossing_phantom(shells=((1000, 24), (2500, 24)), size=18).scan
WORLD = ReadSettings(bvec_convention="world")


@pytest.fixture(autouse=True)
def _no_coherence_check(monkeypatch):
    monkeypatch.setattr("fodbids.inputs.reading.scans.check_directions", lambda scan, *others: scan)


def series(order=slice(None)):
    """Data, b-values and vectors, in some order of volumes 0-1 (b=0), 2-25 and 26-49."""
    scan = SCAN.take(np.arange(50)[order])
    return unmask(scan.signal, scan.mask), scan.gradients.bvals, scan.gradients.directions


def read(data, bvals, bvecs, mask=None):
    return read_scan(Given(data, bvals, bvecs, mask, SCAN.affine), WORLD)


def alarms(loaded):
    return [text for text in loaded.warnings if "determine spherical" not in text]


@pytest.mark.parametrize("snr", [5, 1000])
@pytest.mark.parametrize("shells", [((700, 12),), ((300, 6), (1000, 20), (5000, 30), (10000, 30))])
def test_sound_scans_raise_no_alarm(shells, snr):
    scan = crossing_phantom(shells=shells, snr=snr, size=18).scan
    drift = np.linspace(1, 0.94, scan.signal.shape[1])
    table = scan.gradients
    assert not alarms(read(unmask(scan.signal * drift, scan.mask), table.bvals, table.directions))


def test_one_straight_bundle_raises_no_alarm():
    data, bvals, bvecs = series()
    data[SCAN.mask] = np.outer(SCAN.b0, np.exp(-bvals * (0.2 + 1.6 * bvecs[:, 2] ** 2) / 1000))
    assert not alarms(read(data, bvals, bvecs))


@pytest.mark.parametrize("mask", [None, SCAN.mask])
@pytest.mark.parametrize("content", ["noise", "zeros", "nan", "trace"])
def test_false_references_are_left_out_though_they_outnumber_the_true(content, mask):
    data, bvals, bvecs = series([0, *range(2, 50), 1, 1, 1])
    data[..., 49:] = {
        "noise": np.random.default_rng(0).rayleigh(30, data[..., 49:].shape),
        "zeros": 0,
        "nan": np.nan,
        "trace": data[..., 1:25].mean(-1, keepdims=True),
    }[content]
    loaded = read(data, bvals, bvecs, mask)
    (warning,) = alarms(loaded)
    assert warning.startswith("Volume(s) 49 to 51 ") and loaded.qc["OddVolumes"] == [49, 50, 51]
    np.testing.assert_array_equal(loaded.scan.signal, data[SCAN.mask][:, :49])


@pytest.mark.parametrize(("odd", "source", "gain"), [([9], 0, 1), ([9], 9, 0.3), ([30], 5, 1)])
def test_odd_weighted_volume_is_left_out_before_correction_too(odd, source, gain):
    data, bvals, bvecs = series()
    data[..., odd] = gain * data[..., [source]]
    whole = read_series(Given(data, bvals, bvecs, affine=SCAN.affine), WORLD)
    assert whole.findings.qc["OddVolumes"] == odd
    np.testing.assert_array_equal(whole.data, np.delete(data, odd, -1))


def test_series_that_ends_in_noise_loses_only_its_end():
    data, bvals, bvecs = series()
    data[..., 44:] = np.random.default_rng(0).rayleigh(30, data[..., 44:].shape)
    assert read(data, bvals, bvecs).qc["OddVolumes"] == list(range(44, 50))


def test_of_two_unlike_references_neither_is_blamed():
    data, bvals, bvecs = series()
    data[..., 1] *= 4
    with pytest.raises(InputError, match="volumes 0, 1 .* either may be the odd one.*Remove it"):
        read(data, bvals, bvecs)
    assert not alarms(read(*(np.delete(x, 1, k) for x, k in ((data, -1), (bvals, 0), (bvecs, 0)))))


@pytest.mark.parametrize(
    "order",
    [
        np.random.default_rng(0).permutation(50),
        np.arange(50)[::-1],
        np.roll(np.arange(50), 1),
        np.r_[0:2, 26:50, 2:26],
        np.r_[0:2, np.arange(2, 50).reshape(2, -1).T.ravel()],
    ],
    ids=["mixed", "reversed", "late", "swapped", "interleaved"],
)
def test_table_in_another_order_is_refused_until_it_follows_the_image(order):
    data, bvals, bvecs = series(order)
    with pytest.raises(InputError, match="^dwi: .*follows? its order"):
        read(data, *series()[1:])
    assert not alarms(read(data, bvals, bvecs))


def test_directions_in_another_order_are_noticed():
    order = np.r_[0:2, np.random.default_rng(0).permutation(np.arange(2, 26))]
    data, bvals, bvecs = series(order)
    late = np.vstack([bvecs[:2], np.roll(bvecs[2:], 1, 0)])
    with pytest.raises(InputError, match="does if the directions are moved one volume earlier"):
        read(data, bvals, late)
    assert "MAY NOT BE THIS IMAGE'S" in read(data, bvals, series()[2][:26]).warnings[0]


@pytest.mark.parametrize("span", [(-np.pi, np.pi), (0, 4095)])
def test_phase_is_refused(span):
    data, bvals, bvecs = series()
    with pytest.raises(InputError, match="phase"):
        read(np.random.default_rng(0).uniform(*span, data.shape), bvals, bvecs)


@pytest.mark.parametrize("gain", [0.35, 0.75, 1.4, 3])
@pytest.mark.parametrize(
    "order", [np.r_[0, 2:50:2, 1, 3:50:2], np.r_[0, 2:26, 1, 26:50], np.r_[0, 2:50:2, 3:50:2]]
)
def test_step_in_gain_is_named_and_no_volume_blamed(order, gain):
    data, bvals, bvecs = series(order)
    data[..., 25:] *= gain
    loaded = read(data, bvals, bvecs)
    (warning,) = [text for text in alarms(loaded) if not text.startswith("The signal at")]
    size = float(warning.partition("from volume 25 (from 0) on, it is ")[2][:4])
    assert size == pytest.approx(gain, rel=0.1) and not loaded.qc["OddVolumes"]
    assert ("two levels" in warning) == (1 in order)
    data[..., 25:] /= size
    assert not alarms(read(data, bvals, bvecs))


@pytest.mark.parametrize("axis", [0, 2])
def test_dropped_slices_are_named(axis):
    data, bvals, bvecs = series()
    np.moveaxis(data, axis, 0)[[6, 8], ..., 4] *= 0.2
    np.moveaxis(data, axis, 0)[9, ..., 31] *= 0.5
    loaded = read(data, bvals, bvecs)
    expected = [{"Volume": 4, "Slices": [6, 8]}, {"Volume": 31, "Slices": [9]}]
    assert loaded.qc["DroppedSlices"] == expected
    (warning,) = alarms(loaded)
    assert f"along {'ijk'[axis]}" in warning and "volume 4: 6, 8; volume 31: 9" in warning


@pytest.mark.parametrize("volumes", [np.s_[45:], np.s_[1:2], np.s_[15:]])
def test_voxels_that_left_the_view_are_removed_and_counted(volumes):
    data, bvals, bvecs = series()
    data, mask = data[:, :, 4:], SCAN.mask[:, :, 4:]
    data[:, :, 0, volumes] = 0
    loaded = read(data, bvals, bvecs)
    assert loaded.qc["OutOfViewVoxels"] == mask[:, :, 0].sum()
    assert not loaded.scan.mask[:, :, 0].any() and (loaded.scan.mask == mask)[:, :, 1:].all()
    (warning,) = alarms(loaded)
    assert "field of view" in warning


def test_clipped_noise_is_not_taken_for_tissue_out_of_view():
    data = series()[0]
    noise = np.random.default_rng(0).normal(0, 1, data.shape)
    noise = ndimage.gaussian_filter(noise, (1, 1, 1, 0))
    level = np.median(SCAN.signal[:, 26:])
    signal = np.maximum(data + level * (noise / noise.std() - 0.7), 0)[SCAN.mask]
    assert (signal[:, 26:] == 0).mean() > 0.25
    assert not out_of_view(signal, SCAN.mask, SCAN.gradients).any()
