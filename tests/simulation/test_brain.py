import numpy as np

from fodbids.bundles.files.definitions import read_definitions
from fodbids.core.sphere import axis_angle, lengths
from fodbids.core.tensor import fit_tensors


def fa(brain):
    return fit_tensors(brain.scan.signal, brain.scan.gradients).fa


def test_its_signal_follows_its_true_fibres_and_many_of_them_cross(brain):
    sizes, white = lengths(brain.peaks), brain.tissues[:, 0] > 0.8
    single = sizes[:, 0] > 0.85
    axes = fit_tensors(brain.scan.signal[single], brain.scan.gradients).axis
    assert np.median(axis_angle(axes, brain.peaks[single, 0])) < 4
    assert 0.3 < np.mean(sizes[white, 1] > 0.2) < 0.8


def test_its_bundles_lie_on_their_own_sides_and_run_their_own_ways(brain):
    x, _, z = brain.template_points.T
    assert len(brain.bundles) == len(read_definitions())
    assert x[brain.bundles["AF_L"] > 0].max() < 0 < x[brain.bundles["AF_R"] > 0].min()
    capsule = (brain.bundles["CST_L"] > 0.5) & (np.abs(z - 10) < 8)
    assert np.median(axis_angle(brain.peaks[capsule, 0], np.array([0, 0, 1.0]))) < 25


def test_damage_lowers_fa_in_one_bundle_only(brain, make_brain):
    change = fa(make_brain(damage={"CST_L": 0.8})) - fa(brain)
    assert change[brain.bundles["CST_L"] > 0.5].min() < -0.2
    assert not change[brain.bundles["CST_L"] == 0].any()


def test_each_seed_is_another_person(brain, make_brain):
    other = make_brain(seed=1)
    assert 0.03 < np.mean(other.scan.mask != brain.scan.mask) < 0.2


def test_unmyelinated_tissue_is_less_anisotropic_and_reverses_the_contrast(brain, make_brain):
    young, (white, grey, _) = make_brain(myelin=0), brain.tissues.T > 0.9
    assert 0.15 < np.median(fa(young)[white]) < 0.3 < np.median(fa(brain)[white])
    assert young.scan.b0[white].mean() > young.scan.b0[grey].mean()
    assert brain.scan.b0[white].mean() < brain.scan.b0[grey].mean()
