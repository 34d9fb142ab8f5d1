"""Denoising and unringing."""

import numpy as np
import pytest
from dipy.denoise.localpca import mppca

import fodbids
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.correction.cleaning import denoise, unring
from fodbids.settings import CORRECTIONS


@pytest.mark.parametrize("slices", [1, 27])
def test_denoising_by_slabs_is_dipys_and_leaves_the_rest(slices):
    rng = np.random.default_rng(0)
    clean = 100 + 20 * rng.normal(size=(12, 7, slices, 2)) @ rng.normal(size=(2, 14))
    data = (clean + rng.normal(0, 5, clean.shape)).astype("f4", "F")
    noisy, mask, shares = data.copy(), np.indices(data.shape[:3])[0] < 5, []
    denoise(data, mask, Workers(2, shares.append))
    whole = mppca(noisy, patch_radius=np.array([2, 2, 2 * (slices > 1)]))
    assert data[:5] == pytest.approx(whole[:5], abs=0.01)
    assert np.array_equal(data[7:], noisy[7:]) and shares[-1] == 1


def test_ringing_is_removed_within_the_slices():
    fine = np.abs(np.arange(320) - 157) < 83
    line = 100 * np.fft.irfft(np.fft.rfft(fine)[:17], 32) / 10 + 20
    data = np.tile(line[None, :, None, None], (3, 1, 32, 2)).astype("f4", "F")
    unring(data, 0, Workers())
    assert data[1, 10:22, 16, 1].std() < 0.4 * line[10:22].std()


def test_the_correction_does_both_first_and_says_so(small):
    scan = small.scan
    data = unmask(scan.signal, scan.mask)
    done = fodbids.correct(
        data,
        scan.gradients.bvals,
        scan.gradients.directions,
        affine=scan.affine,
        ignore=CORRECTIONS,
        denoise_method="mppca",
        unringing_method="gibbs",
    )
    assert done.qc["Correction"]["Steps"] == ["denoise", "unring"]
    spread = [
        np.median(np.abs(np.diff(d[..., scan.gradients.is_b0], axis=3))[scan.mask])
        for d in (done.dwi.get_fdata(), data)
    ]
    assert spread[0] < 0.7 * spread[1]
