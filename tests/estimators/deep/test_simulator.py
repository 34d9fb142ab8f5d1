from dataclasses import replace

import numpy as np
import pytest

from fodbids.core import harmonics
from fodbids.core.calibration import calibrate
from fodbids.core.sphere import axis_angle, hemisphere, unit
from fodbids.estimators.deep.evidence import Y00
from fodbids.simulation import processing
from fodbids.simulation.anatomy import random_anatomy
from fodbids.simulation.protocols import (
    Chances,
    Resolution,
    acquire,
    as_played,
    random_gradients,
    unsteady,
)
from fodbids.simulation.tissue import random_block


def test_simulated_truth_explains_the_simulated_signal():
    agreement = []
    for seed in range(7):
        scan, fod = random_block(np.random.default_rng(seed), 12)
        shells = scan.gradients.shells
        scan = scan.take((shells == 0) | (shells == shells[-1]))
        outer = ~scan.gradients.is_b0
        predicted = fod[:, 1:] @ calibrate(scan).convolution(scan.gradients)[outer, 1:].T
        measured = scan.signal[:, outer] - scan.signal[:, outer].mean(1, keepdims=True)
        agreement.append(np.corrcoef(predicted.ravel(), measured.ravel())[0, 1])
    assert np.median(agreement) > 0.5


def test_bundles_fill_the_white_matter_on_every_kind_of_grid():
    anatomies = [random_anatomy(np.random.default_rng(seed), 9) for seed in range(40)]
    assert max(anatomy.zooms[2] for anatomy in anatomies) > 3
    assert max(anatomy.upsampling for anatomy in anatomies) > 1
    for anatomy in anatomies:
        filled = anatomy.loose.copy()
        for voxels, fod in anatomy.bundles:
            filled[voxels] += fod[:, 0] / Y00
        np.testing.assert_allclose(anatomy.fractions.sum(1), 1, atol=1e-4)
        assert np.percentile(np.abs(filled - anatomy.fractions[:, 0]), 99) < 1e-3


def test_the_fibres_of_cortex_and_nuclei_count_as_grey_matter():
    anatomies = [random_anatomy(np.random.default_rng(seed), 9) for seed in range(40)]
    fractions = np.vstack([anatomy.fractions for anatomy in anatomies])
    tissues = np.vstack([anatomy.tissues() for anatomy in anatomies])
    np.testing.assert_allclose(tissues.sum(1), 1, atol=1e-4)
    np.testing.assert_array_equal(tissues[:, 2], fractions[:, 2])
    assert tissues.min() > -1e-4
    grey, white = fractions[:, 1] > 0.7, fractions[:, 0] > 0.95
    assert np.median(tissues[grey, 0]) < 0.5 * np.median(fractions[grey, 0])
    assert tissues[white, 0].mean() > 0.95


def test_in_rough_tissue_order_4_is_nearly_as_smooth_as_order_2():
    ratios = []
    for seed in range(30):
        anatomy = random_anatomy(np.random.default_rng(seed), 10)
        if anatomy.disorder >= 0.3:
            fod = np.zeros((len(anatomy.fractions), 45))
            for voxels, part in anatomy.bundles:
                fod[voxels] += part
            fod = fod.reshape(*anatomy.shape, 45)
            two, four = (
                np.vdot(order[1:], order[:-1]) / np.vdot(order[1:], order[1:])
                for order in (fod[..., 1:6], fod[..., 6:15])
            )
            ratios.append(four / two)
    assert 0.88 < np.median(ratios) < 1  # brains have about 0.95


def test_some_tables_have_holes_and_some_are_not_what_was_played():
    rng, holes, spreads = np.random.default_rng(0), [], []
    for _ in range(80):
        table = random_gradients(rng)
        weighted = ~table.is_b0
        holes.append(np.abs(hemisphere(300) @ table.directions[weighted].T).max(1).min())
        spreads.append(np.ptp(as_played(table, rng).bvals[weighted] / table.bvals[weighted]))
    assert min(holes) < np.cos(np.radians(40)) < np.cos(np.radians(25)) < np.median(holes)
    assert np.median(spreads) == 0 and max(spreads) > 0.14


def test_denoising_keeps_a_signal_of_low_rank():
    rng = np.random.default_rng(0)
    clean = 5 * rng.normal(size=(9, 8, 7, 3)) @ rng.normal(size=(3, 40))
    noisy = clean + rng.normal(size=clean.shape)
    assert 0.25 < (processing.denoise(noisy, 5) - clean).std() < 0.4


def test_a_coarser_grid_and_back_leaves_a_ramp_in_place():
    ramp = np.indices((12, 12, 12), np.float32).sum(0)[..., None]
    coarse = processing.coarsen(ramp, 2)
    assert coarse.shape == (6, 6, 6, 1)
    back = processing.upsample(coarse, (12, 12, 12), cubic=False)
    np.testing.assert_allclose(back[1:-1, 1:-1, 1:-1], ramp[1:-1, 1:-1, 1:-1], atol=1e-4)


@pytest.mark.parametrize("upsampling", [1, 1.7])
def test_the_truth_is_as_blurred_as_the_scan(upsampling):
    maps = 10 + np.random.default_rng(0).uniform(0, 100, (14, 14, 14, 1))
    sides = np.array([0.15, 0.1, 0]) * (upsampling == 1)
    resolution = Resolution(sides, upsampling, np.full((3, 200), 0.4), cubic=False)
    truth, errors = resolution.of_truth(maps)[..., 0], []
    for seed in range(5):  # some have ringing or motion too
        scan = acquire(maps.repeat(200, 3), np.random.default_rng(seed), resolution)
        errors.append((scan.mean(3) - truth).std())
    assert min(errors) < 0.05 * truth.std() < 0.03 * maps.std()


def test_fibres_join_bundles_that_nearly_coincide_and_drop_slight_ones():
    axes = unit(np.array([[1, 0, 0.1], [-1, 0, 0.1], [0, 1.0, 0], [0, 0.3, 1]]))
    parts = harmonics.basis(axes) * np.array([0.3, 0.3, 0.3, 0.1])[:, None]
    bundles = [(np.array([0]), part[None]) for part in parts]
    anatomy = replace(random_anatomy(np.random.default_rng(0), 6), bundles=bundles)
    found = np.abs(anatomy.fibres()[0])
    np.testing.assert_allclose(found[found.any(1)], [[0.6, 0, 0], [0, 0.3, 0]], atol=0.004)


def test_knotted_bundles_still_fill_the_white_matter_and_more_of_them_meet():
    crowded = []
    for knotted in (1, 0):
        chances = Chances(smooth=1, knotted=knotted)
        anatomies = [random_anatomy(np.random.default_rng(seed), 12, chances) for seed in range(90)]
        for anatomy in anatomies:
            filled = anatomy.loose.copy()
            for voxels, sh in anatomy.bundles:
                filled[voxels] += sh[:, 0] / Y00
            np.testing.assert_allclose(filled, anatomy.fractions[:, 0], atol=0.01)
        reached = [np.concatenate([voxels for voxels, _ in one.bundles]) for one in anatomies]
        crowded.append(np.mean([np.bincount(voxels).max() for voxels in reached]))
    # The most bundles in a voxel: 6.0 against 4.8. The share of voxels with four peaks would show a
    # larger ratio in some samples, but is about 1 % and swings from 0.7 to 1.5 times by chance.
    assert crowded[0] > 1.15 * crowded[1]


def test_woven_tissue_crosses_at_wider_angles():
    angles = []
    for woven in (1, 0):
        chances = Chances(smooth=0, woven=woven)
        anatomies = [random_anatomy(np.random.default_rng(seed), 8, chances) for seed in range(12)]
        fibres = np.vstack([anatomy.fibres() for anatomy in anatomies])
        crossing = fibres[fibres[:, 1].any(1)]
        angles.append(np.median(axis_angle(crossing[:, 0], crossing[:, 1])))
    assert angles[0] > angles[1] + 5


def test_some_tables_have_no_shells_and_some_six_directions():
    rng = np.random.default_rng(0)
    tables = [random_gradients(rng) for _ in range(200)]
    assert any(not table.shelled for table in tables)
    assert any((~table.is_b0).sum() == 6 for table in tables)


def test_an_unsteady_scan_errs_at_edges_and_in_patches():
    rng = np.random.default_rng(0)
    gradients = random_gradients(rng)
    series = np.ones((12, 12, 12, len(gradients.bvals)))
    series[3:9, 3:9, 3:9] = 2
    assert np.array_equal(unsteady(series, gradients, rng, Chances(moved=0, pulsing=0)), series)
    moved = unsteady(series, gradients, rng, Chances(moved=1, pulsing=0))
    spread = (moved / moved[:1, :1, :1]).std(3)
    assert spread[6, 6, 6] < 1e-5 < 0.01 < spread[3, 3, 3]
    errors = unsteady(series, gradients, rng, Chances(moved=0, pulsing=1)) / series - 1
    assert np.corrcoef(errors[1:].ravel(), errors[:-1].ravel())[0, 1] > 0.7
