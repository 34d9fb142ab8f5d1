"""Fibre density and cross-section in a template's fixels (Raffelt et al. 2017)."""

from dataclasses import dataclass

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.sphere import hemisphere, unit

_AXES = 300
_WIDEST = np.cos(np.radians(45))  # as in MRtrix3's fixelcorrespondence
_FAINTEST = 0.1  # amplitude, as for tracking


@dataclass(frozen=True, eq=False)
class Fixels:
    """The (V, K, 3) unit `axes` of V voxels' fibres; `kept` marks the F that there are."""

    axes: np.ndarray
    kept: np.ndarray

    @classmethod
    def of_peaks(cls, peaks: np.ndarray) -> "Fixels":
        """From a template's peaks."""
        kept = np.linalg.norm(peaks, axis=-1) >= _FAINTEST
        return cls(unit(peaks) * kept[..., None], kept)

    def cells(self) -> np.ndarray:
        """(V, axes) the fixel that each of some even directions belongs to; -1 if none is near."""
        directions = hemisphere(_AXES).astype(np.float32).T

        def nearest(part: slice) -> np.ndarray:
            cosines = np.abs(self.axes[part] @ directions)
            return np.where(cosines.max(1) >= _WIDEST, cosines.argmax(1), -1).astype(np.int8)

        return np.concatenate(Workers().map(nearest, len(self.axes)))

    def density(self, sh: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(F,) integrals of a subject's (V, C) fODFs over the `cells`.

        No lobe has to be matched, so a weak fibre has a low density rather than none.
        """
        basis = harmonics.basis(hemisphere(_AXES), harmonics.order_of(sh.shape[1]))
        sampling = (basis.T * 4 * np.pi / _AXES).astype(np.float32)

        def integrate(part: slice) -> np.ndarray:
            shares = np.maximum(sh[part] @ sampling, 0)
            slots = range(self.kept.shape[1])
            return np.column_stack([np.einsum("va,va->v", shares, cells[part] == k) for k in slots])

        return np.concatenate(Workers().map(integrate, len(sh)))[self.kept]

    def cross_section(self, jacobians: np.ndarray) -> np.ndarray:
        """(F,) a subject's area across each fibre over the template's.

        The (V, 3, 3) `jacobians` are of the map from the template's world to the subject's.
        """
        stretch = np.linalg.norm(self.axes @ jacobians.mT, axis=-1)
        return (np.abs(np.linalg.det(jacobians))[:, None] / stretch.clip(1e-9))[self.kept]
