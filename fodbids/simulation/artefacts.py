"""What a restless head and an imperfect scanner do to a clean series, with the truth kept."""

from dataclasses import dataclass, field, replace

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fodbids.core.scan import Gradients, Scan, unmask


@dataclass(frozen=True, eq=False)
class Artefacts:
    """What befalls N volumes. Whatever is None does not happen.

    Attributes
    ----------
    motion : (N, 6) world translation in mm, and rotation vector in radians about the grid's centre.
    eddy : (4, 3) times a gradient of b=1000 gives the displacement along `phase_axis`: its slope
        along each world axis, and its value in mm at the centre.
    shift : (X, Y, Z) susceptibility displacement in voxels. It moves with the head.
    dropouts : the share of signal left in each (volume, slice) along `slice_axis`.
    gains : (N,) factors.
    """

    motion: np.ndarray | None = None
    eddy: np.ndarray | None = None
    shift: np.ndarray | None = None
    dropouts: dict[tuple[int, int], float] = field(default_factory=dict)
    gains: np.ndarray | None = None
    phase_axis: int = 1
    slice_axis: int = 2


def head_motion(rng: np.random.Generator, count: int, millimetres: float = 1.5) -> np.ndarray:
    """(count, 6) slow swaying with a few sudden moves, of about this size and as many degrees."""
    time = np.linspace(0, 1, count)[:, None]
    path = 0.5 * np.sin(2 * np.pi * (rng.uniform(0.3, 1.5, 6) * time + rng.random(6)))
    path += rng.normal(0, 0.08, path.shape)
    for moment in rng.uniform(0.1, 0.95, 3):
        path += (time > moment) * rng.normal(0, 0.5, 6)
    return millimetres * (path - path[0]) * [1, 1, 1, *[np.pi / 180] * 3]


def spoil(scan: Scan, artefacts: Artefacts, noise: float = 0.0, seed: int = 0) -> Scan:
    """The whole grid as the scanner records it, with Rician noise of deviation `noise`.

    The signal keeps the directions that the head felt; the table gets those that were played.
    """
    clean, gradients = unmask(scan.signal, scan.mask), scan.gradients
    motion = np.zeros((clean.shape[3], 6)) if artefacts.motion is None else artefacts.motion
    turns = Rotation.from_rotvec(motion[:, 3:])
    played = replace(gradients, directions=turns.apply(gradients.directions))
    spoilt = np.stack(
        [
            _record(clean[..., n], scan.affine, pose, _eddy(artefacts, played, n), artefacts)
            for n, pose in enumerate(map(from_matvec, turns.as_matrix(), motion[:, :3]))
        ],
        axis=3,
    )
    for (volume, index), share in artefacts.dropouts.items():
        np.moveaxis(spoilt[..., volume], artefacts.slice_axis, 0)[index] *= share
    if artefacts.gains is not None:
        spoilt *= artefacts.gains
    real, imaginary = noise * np.random.default_rng(seed).standard_normal((2, *spoilt.shape))
    signal = np.hypot(spoilt + real, imaginary).reshape(-1, spoilt.shape[3]).astype(np.float32)
    return Scan(signal, np.ones_like(scan.mask), scan.affine, played)


def _eddy(artefacts: Artefacts, gradients: Gradients, volume: int) -> np.ndarray:
    if artefacts.eddy is None:
        return np.zeros(4)
    return artefacts.eddy @ gradients.directions[volume] * np.sqrt(gradients.bvals[volume] / 1000)


def _record(
    volume: np.ndarray, affine: np.ndarray, pose: np.ndarray, eddy: np.ndarray, artefacts: Artefacts
) -> np.ndarray:
    """Move one volume, then displace each line of it along the phase-encoding axis."""
    axis, shape = artefacts.phase_axis, np.array(volume.shape)
    centred = from_matvec(affine[:3, :3], -affine[:3, :3] @ (shape - 1) / 2)
    back = np.linalg.solve(centred, np.linalg.solve(pose, centred))
    voxels = np.moveaxis(np.indices(volume.shape, float), 0, -1)
    shift = (apply_affine(centred, voxels) @ eddy[:3] + eddy[3]) / voxel_sizes(affine)[axis]
    if artefacts.shift is not None:
        shift += ndimage.affine_transform(artefacts.shift, back, order=1, mode="nearest")
    line = np.arange(shape[axis])
    origin = line.reshape([-1 if other == axis else 1 for other in range(3)]) - shift
    if artefacts.shift is not None or eddy.any():
        origin = np.apply_along_axis(lambda own: _invert(line, own), axis, shift)
    voxels[..., axis] = origin
    points = np.moveaxis(apply_affine(back, voxels), -1, 0)
    values = ndimage.map_coordinates(volume, points, order=3, mode="nearest")
    return np.maximum(values, 0) * np.gradient(origin, axis=axis)


def _invert(line: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Where the signal that is recorded at each place of a line came from."""
    return line - np.interp(line, line + shift, shift)
