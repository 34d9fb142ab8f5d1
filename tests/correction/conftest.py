"""Phantoms with known artefacts, and their correction."""

from dataclasses import dataclass

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core.scan import Scan, unmask
from fodbids.correction.series import Acquisition, Correction, correct_series
from fodbids.simulation.artefacts import spoil
from fodbids.simulation.phantom import crossing_phantom

NOISE = 30.0
KNOWN = (Acquisition(phase_axis=1, slice_axis=2),)


def head(shells=((1000, 20),), linear=None):
    """A noiseless phantom with room to move."""
    linear = 3 * np.eye(3) if linear is None else linear
    scan = crossing_phantom(shells, np.inf, 28, from_matvec(linear, [10, -20, 5])).scan
    return Scan(scan.signal, np.pad(scan.mask, 3), scan.affine, scan.gradients)


@dataclass
class Trial:
    clean: Scan
    raw: np.ndarray
    data: np.ndarray
    done: Correction

    def error(self, data=None):
        """RMS difference from the truth in the head, in units of the noise."""
        values = (self.data if data is None else data)[self.clean.mask]
        return np.sqrt(np.mean((values - self.clean.signal) ** 2)) / NOISE

    def motion_error(self, motion):
        """The largest RMS error of a translation in mm, and of a rotation in degrees."""
        errors = np.sqrt(np.mean((self.done.motion - motion) ** 2, 0))
        return errors[:3].max(), np.degrees(errors[3:].max())


@pytest.fixture(scope="session")
def straight():
    return head()


@pytest.fixture(scope="session")
def oblique():
    """Two mixed shells on a left-handed, tilted grid whose first axis runs from back to front."""
    turn = Rotation.from_euler("xyz", [20, -12, 9], degrees=True).as_matrix()
    scan = head(((1000, 14), (2500, 20)), turn @ [[0, 3, 0], [3, 0, 0], [0, 0, 3.3]])
    return scan.take(np.r_[0, 1, 2 + np.random.default_rng(0).permutation(34)])


@pytest.fixture(scope="session")
def trial():
    """`trial(scan, artefacts, ...)` spoils a scan and corrects it, or the `view` of it."""

    def run(clean, artefacts, acquisitions=KNOWN, view=np.s_[:], **options):
        spoilt = spoil(clean, artefacts, NOISE)
        raw = unmask(spoilt.signal, spoilt.mask)[view]
        mask = clean.mask[view]
        clean = Scan(
            unmask(clean.signal, clean.mask)[view][mask], mask, clean.affine, clean.gradients
        )
        data = raw.copy("F")
        done = correct_series(data, clean.affine, spoilt.gradients, mask, acquisitions, **options)
        return Trial(clean, raw, data, done)

    return run
