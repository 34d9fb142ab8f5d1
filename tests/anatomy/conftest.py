"""The simulated brain, and a T1w image of it that has a skull and lies elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fodbids.anatomy.imitation import Contrasts
from fodbids.anatomy.matching import Anatomical
from fodbids.core.scan import unmask
from fodbids.core.tensor import fit_tensors
from fodbids.simulation.artefacts import Artefacts, spoil
from fodbids.spaces.sampling import grid_points

TURN = Rotation.from_euler("xyz", [12, -5, 7], degrees=True).as_matrix()


@pytest.fixture(scope="session")
def pose():
    """From the scan's world to the T1w's."""
    return from_matvec(TURN, [8, -24, 16])


@pytest.fixture(scope="session")
def head(pose):
    """`head(brain)` adds a scalp, a neck and shading, and stores the voxels in another order."""

    def make(brain):
        room = ((6, 6), (6, 6), (25, 5))
        t1w, mask = np.pad(brain.t1w, room), np.pad(brain.scan.mask, room)
        outside = ndimage.distance_transform_edt(~mask, 3.0)
        x, y, z = np.indices(mask.shape) - np.array(mask.shape)[:, None, None, None] / 2
        neck = (np.hypot(x, y + 6) < 16) & (z < 0) & (outside > 7)
        t1w += 1100 * ((outside > 7) & (outside < 13)) + 450 * neck
        affine = pose @ brain.scan.affine @ from_matvec(np.eye(3), [-6, -6, -25])
        stored = (t1w * np.exp(0.008 * y)).transpose(1, 2, 0)
        return Anatomical(stored.astype(np.float32), affine[:, [1, 2, 0, 3]])

    return make


@pytest.fixture(scope="session")
def t1w(head, brain):
    return head(brain)


@pytest.fixture(scope="session")
def contrasts():
    def make(scan):
        tensors = fit_tensors(scan.signal, scan.gradients)
        maps = (unmask(values, scan.mask) for values in (scan.b0, tensors.fa, tensors.md))
        return Contrasts.of(*maps, scan.mask, scan.affine)

    return make


@pytest.fixture(scope="session")
def shift(brain):
    """Voxels along j: a frontal bump and a temporal dip."""
    world = grid_points(brain.scan.mask.shape, brain.scan.affine)
    spots = (([0, 35, -10], 3.0, 20), ([45, -15, -25], -2.0, 16))
    return sum(size * np.exp(-((world - at) ** 2).sum(-1) / (2 * mm**2)) for at, size, mm in spots)


@pytest.fixture(scope="session")
def distorted(brain, shift):
    scan = spoil(brain.scan, Artefacts(shift=shift, phase_axis=1), noise=10)
    signal = unmask(scan.signal, scan.mask)
    mask = ndimage.binary_fill_holes(signal[..., 2:].mean(3) > 120)
    return replace(scan, signal=signal[mask], mask=mask)
