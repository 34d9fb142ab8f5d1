"""Karimi's equations and simulator, against naive versions and the paper's ranges."""

from dataclasses import replace

import numpy as np
import pytest

from fodbids.core import harmonics, sphere
from fodbids.core.scan import Gradients
from fodbids.estimators.networks import encoding
from fodbids.estimators.networks.design import Design
from fodbids.simulation import karimi
from fodbids.simulation.karimi_phantom import random_bundles, random_table
from fodbids.training.augmentation import shell_subsets
from fodbids.training.recipes import QUICK
from fodbids.training.simulated import simulated_training


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_mlp_has_the_published_layers_and_grids():
    assert Design.published("mlp").parameter_count == 1_049_962
    for count, spacing in ((100, 13.7), (362, 7.2)):
        grid = sphere.hemisphere(count)
        nearest = np.sort(sphere.axis_angle(grid[:, None], grid), axis=1)[:, 1]
        assert np.median(nearest) == pytest.approx(spacing, abs=0.3)


def test_interpolation_is_equation_1(rng):
    directions, signal = sphere.unit(rng.normal(size=(40, 3))), rng.uniform(size=40)
    expected = []
    for point in sphere.hemisphere(100):
        angles = np.arccos(directions @ point)
        five = sorted(zip(np.minimum(angles, np.pi - angles), signal, strict=True))[:5]
        expected.append(np.average([s for _, s in five], weights=[1 / (a + 0.1) for a, _ in five]))
    found = signal @ encoding.encoder(Design.published("mlp"), directions)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_voxels_keep_to_the_published_ranges(rng):
    voxels = karimi.random_voxels(rng, 6000)
    counts = (voxels.fractions > 0).sum(1)
    for count, most_fluid, least in ((1, 0.5, 0.5), (2, 0.4, 0.2), (3, 0.2, 0.15)):
        fractions = voxels.fractions[counts == count][:, :count]
        assert len(fractions) == pytest.approx(2000, rel=0.08)
        assert fractions.min() == pytest.approx(least, abs=0.01)
        assert np.percentile(1 - fractions.sum(1), [0, 100]) == pytest.approx(
            [0, most_fluid], abs=0.01
        )
    assert 30 <= sphere.axis_angle(voxels.axes, np.roll(voxels.axes, 1, 1)).min() < 31
    assert np.abs(voxels.axes[:, 0]).mean(0) == pytest.approx(0.5, abs=0.02)


def test_signal_and_fod_are_equations_2_and_3(rng):
    voxels, grid = karimi.random_voxels(rng, 5), sphere.hemisphere(4000)
    powers = np.array([2, 5.5, 9, 14, 18])
    for index, power in enumerate(powers):
        signal, fod = (1 - voxels.fractions[index].sum()) * np.exp(-3.0), 0
        fascicles = voxels.axes, voxels.fractions, voxels.axial, voxels.radial
        for axis, share, axial, radial in zip(*(v[index] for v in fascicles), strict=True):
            tensor = radial * np.eye(3) + (axial - radial) * np.outer(axis, axis)
            signal += share * np.exp(-1000 * np.einsum("ni,ij,nj->n", grid, tensor, grid))
            fod += share * np.abs(grid @ axis) ** power
        np.testing.assert_allclose(voxels.signal(1000, grid)[index], signal, rtol=1e-4)
        np.testing.assert_allclose(voxels.fod(powers, grid)[index], fod / fod.sum(), atol=2e-6)
        fitted, sh = harmonics.fit_matrix(grid, 8) @ fod, voxels.sh(powers)[index]
        np.testing.assert_allclose(sh / sh[0], fitted / fitted[0], atol=2e-3)


def test_cells_add_an_even_floor_to_half_of_the_voxels_and_to_their_patches(rng):
    bare, grid = karimi.random_voxels(rng, 400), sphere.hemisphere(40)
    voxels = karimi.with_cells(rng, bare, 0.5)
    np.testing.assert_array_equal(voxels.axial[:, :1] < bare.axial[:, :1], voxels.cells > 0)
    fibres = replace(voxels, cells=0).signal(3000, grid)
    floor = voxels.signal(3000, grid) - (1 - voxels.cells) * fibres
    assert np.ptp(floor, axis=1).max() < 1e-6
    assert (floor[:, 0] > 1e-6).mean() == pytest.approx(0.5, abs=0.08) and floor.max() > 0.2
    np.testing.assert_allclose(voxels.signal(0, grid), 1, atol=1e-6)
    patches = karimi.surround(rng, voxels, encoding.OFFSETS).signal(3000, grid)
    np.testing.assert_allclose(patches[:, 13], voxels.signal(3000, grid), atol=1e-6)


def test_noise_spans_15_to_30_decibels(rng):
    noisy = karimi.add_noise(rng, np.full((300, 1, 4000), 0.3, np.float32))
    decibels = 10 * np.log10(0.3**2 / noisy.var((1, 2)))
    assert np.percentile(decibels, [0, 100]) == pytest.approx([15, 30], abs=0.6)


def test_matched_noise_surrounds_the_scans_whatever_the_signal(rng):
    signal = np.ones((300, 1, 4000), np.float32) * rng.uniform(0.4, 1, (300, 1, 1))
    snr = 1 / karimi.add_noise(rng, signal, 32).std((1, 2))
    assert np.percentile(snr, [0, 50, 100]) == pytest.approx([19, 32, 54], rel=0.08)


def examples(protocol, **options):
    design, source = simulated_training("mlp", protocol, **options)
    return design, source.draw(design, QUICK["mlp"], np.random.default_rng(0), 500)


def test_only_the_published_training_keeps_the_papers_noise_lobes_and_input():
    quiet, noisy = (karimi.Protocol(3000, 64, snr=snr) for snr in (64, 8))
    (design, paper), (_, again) = (examples(p, published=True) for p in (quiet, noisy))
    assert design == Design.published("mlp") and np.array_equal(paper.inputs, again.inputs)
    (design, ours), (_, noisier) = examples(quiet), examples(noisy)
    assert design.signal_order == 8 and noisier.inputs.mean() > 1.3 * ours.inputs.mean()
    # A lone lobe |cos|^p with a mean of one is p + 1 high.
    assert [paper.targets.max(), ours.targets.max()] == pytest.approx([19, 61], rel=0.05)


def test_fixed_tissue_at_high_b_is_simulated_like_living_tissue_at_low():
    fixed, living = (examples(karimi.Protocol(b, 32, 1000 / b))[1] for b in (4000, 1000))
    np.testing.assert_allclose(fixed.inputs, living.inputs, atol=1e-5)


def test_a_patch_keeps_its_centre_and_varies_around_it(rng):
    centres = karimi.random_voxels(rng, 200)
    patches = karimi.surround(rng, centres, encoding.OFFSETS)
    np.testing.assert_allclose(patches.axes[:, 13], centres.axes, atol=1e-9)
    np.testing.assert_allclose(patches.fractions[:, 13], centres.fractions, atol=1e-9)
    assert patches.fractions.sum(2).max() <= 1 + 1e-9
    assert 3 < sphere.axis_angle(patches.axes[:, 0], centres.axes).mean() < 20


def test_scans_of_one_study_share_a_protocol_and_fixed_tissue_gets_its_own(rng):
    def protocol(shell, axial=1.7e-3):
        return karimi.Protocol.nearest(random_table(rng, [shell]), (axial, 3e-4))

    assert protocol((995, 30)) == protocol((1005, 32), 1.2e-3) == karimi.Protocol(1000, 32)
    assert protocol((4000, 60), 5e-4) == karimi.Protocol(4000, 64, 0.25)
    table = random_table(rng, [(1000, 30)])
    snrs = [karimi.Protocol.nearest(table, (2e-3, 0), snr).snr for snr in (1, 12, 22, 23, 900)]
    assert snrs == [4, 16, 16, 32, 32]


def test_the_phantom_has_crossings_and_both_ends_of_every_bundle(rng):
    bundles = random_bundles(rng, 28)
    assert set(bundles.ends) == set(range(41))
    counts = bundles.peaks.any(2).sum(1)
    assert min(np.mean(counts == count) for count in (0, 1, 2)) > 0.05


def test_augmentation_takes_the_volumes_within_each_tolerance(rng):
    offsets = rng.permutation(np.repeat([0, 5, -5, 10, -20], [16, 22, 22, 15, 15]))
    table = Gradients(2000.0 + offsets, sphere.hemisphere(90), np.full(90, 2000))
    subsets, note = shell_subsets(table)
    assert [np.abs(offsets[kept]).max() for kept in subsets] == [5, 10]
    assert "60 within 5, 75 within 10" in note


@pytest.mark.parametrize("lopsided", [False, True])
def test_augmentation_without_usable_jitter_spreads_subsets_and_says_so(lopsided):
    bvals = 2000.0 + lopsided * 15 * (np.arange(90) >= 45)
    table = Gradients(bvals, sphere.hemisphere(90), np.full(90, 2000))
    subsets, note = shell_subsets(table)
    assert [len(set(kept)) for kept in subsets] == [60, 75]
    assert "no jitter" in note
