"""The steps that only model files of formats 1 to 3 take."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fodbids.core import harmonics
from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.sphere import unit
from fodbids.estimators.deep.earlier import Context, Crowding, cleanness, posterior, upgraded
from fodbids.estimators.deep.evidence import DEGREE, gather_evidence
from fodbids.estimators.deep.network import forward, layers_of
from fodbids.estimators.deep.stages import STAGES, Neighbourhood, first_guess
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.anatomy import random_anatomy
from fodbids.simulation.phantom import crossing_phantom
from fodbids.simulation.protocols import Chances
from fodbids.simulation.tissue import scan_anatomy

ARRAYS = load_weights(Path(__file__).with_name("format3.npz")).arrays
UNPOLISHED = {name: array for name, array in ARRAYS.items() if name != "polishes"}


def evidence_of(scan):
    return gather_evidence(scan, calibrate(scan), Workers())


def test_cleanness_follows_the_fibres_and_not_the_empty_voxels():
    thin = harmonics.basis(unit(np.random.default_rng(0).normal(size=(50, 3))))
    spread = thin * np.exp(-0.03 * DEGREE * (DEGREE + 1))
    assert cleanness(np.vstack([thin, np.tile(0.05 * spread, (10, 1))])) == 1
    assert 0 < cleanness(np.vstack([thin, spread])) < 1
    assert cleanness(np.vstack([thin[:5], spread])) == 0
    assert cleanness(0 * thin) == 0


def test_a_rough_scan_is_not_polished():
    rng = np.random.default_rng(1)
    evidence = evidence_of(scan_anatomy(random_anatomy(rng, 14, Chances(smooth=0)), rng).scan)
    idle = {name: 0 * array for name, array in ARRAYS.items() if name.startswith(STAGES)}
    fod, plain = (posterior(evidence, arrays | idle, Workers()) for arrays in (ARRAYS, UNPOLISHED))
    np.testing.assert_array_equal(fod, plain)


def test_an_upgraded_network_reads_the_inputs_that_it_read(small):
    evidence = evidence_of(small.scan)
    fod, outputs = first_guess(evidence, Workers()), []
    for kind, arrays in ((Context, ARRAYS), (Neighbourhood, upgraded(ARRAYS))):
        inputs, _ = kind.of(evidence, fod, Workers()).inputs(slice(0, 200))
        outputs.append(forward(layers_of(arrays, "fine"), inputs))
    np.testing.assert_allclose(*outputs, atol=1e-4)


@pytest.mark.parametrize(("fibres", "mended"), [(4, True), (1, False)])
def test_a_misfit_is_taken_up_only_where_many_fibres_meet(fibres, mended):
    scan = crossing_phantom(((3000, 64),), snr=40).scan
    axes = unit(np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]))[:fibres]
    truth, voxel = harmonics.basis(axes).mean(0), len(scan.signal) // 2
    signal = scan.signal.copy()
    signal[voxel] = calibrate(scan).convolution(scan.gradients) @ truth
    evidence = evidence_of(replace(scan, signal=signal))
    fod = posterior(evidence, load_weights(shipped_path("deep")).arrays, Workers())
    fod[voxel] = truth * np.where(DEGREE == 4, 0.3, 1)
    out = Crowding(0.3, 0.45, 1.2, 2).apply(evidence, fod)
    before, after = (np.linalg.norm(sh[voxel] - truth) for sh in (fod, out))
    assert after < 0.4 * before if mended else after == before
    np.testing.assert_array_equal(out[:, 0], fod[:, 0])
