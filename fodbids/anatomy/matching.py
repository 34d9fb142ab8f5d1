"""Gauss-Newton steps that make a scan's imitation of an anatomical image agree with that image.

Positions are millimetres in a box along the scan's voxel axes. The unknowns are the head's pose in
the anatomical image and, if asked for, the displacement u of the scan along the box's last axis.
"""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.transform import Rotation

from fodbids.anatomy import imitation
from fodbids.anatomy.imitation import Contrasts
from fodbids.spaces.cosines import Cosines
from fodbids.spaces.filters import gaussian, wide_gaussian
from fodbids.spaces.splines import sample

_MARGIN_MM = 14.0  # of the box about the mask: room for a brain that distortion has squeezed
_RIM_MM = 3.0  # beyond the mask, where bone and CSF are dark; the scalp is further out
_SHADING_MM = 10.0  # over which the two images' ratio may change: coil shading, and piled-up signal
_DETAIL_MM = 6.0
_DEEP = 0.9  # share of a voxel's surroundings, within _DETAIL_MM, that is brain or rim
_OUTLIER = 2.0  # standard deviations
_LEAST_NOISE = 0.1  # of the mean brightness; however clean the images, the imitation has its errors
_BENDING, _STRETCHING = 100.0, 0.3  # against a misfit of one per voxel; mm^2 and 1
_FOLD_SLOPE, _FOLD_WEIGHT = 0.75, 30.0
_SHORTEST_WAVE = 3  # steps of the grid
_CG_STEPS = 20
_STRIDES = (1.5, 0.7, 0.2)  # noise in the slopes makes a Gauss-Newton step fall short


@dataclass(frozen=True, eq=False)
class Anatomical:
    """An (X, Y, Z) anatomical image of any contrast, and where it is of no use, if anywhere."""

    volume: np.ndarray
    affine: np.ndarray
    lesion: np.ndarray | None = None

    def reduced(self, millimetres: float) -> "Anatomical":
        """In float32, with whole blocks of voxels averaged into voxels of about that size."""
        blocks = np.floor(1.1 * millimetres / voxel_sizes(self.affine)).clip(1, self.volume.shape)
        blocks = blocks.astype(int)
        counts = np.array(self.volume.shape) // blocks

        def reduce(volume: np.ndarray) -> np.ndarray:
            whole = volume[tuple(map(slice, counts * blocks))].astype(np.float32, copy=False)
            means = whole.reshape(np.column_stack([counts, blocks]).ravel()).mean((1, 3, 5))
            return np.ascontiguousarray(np.nan_to_num(means, posinf=0).clip(0))

        volume, lesion = reduce(self.volume), None if self.lesion is None else reduce(self.lesion)
        affine = self.affine @ from_matvec(np.diag(blocks), (blocks - 1) / 2)
        return Anatomical(volume / max(volume.mean(), np.float32(1e-30)), affine, lesion)


@dataclass(frozen=True, eq=False)
class Match:
    """The (4, 4) move from the box to the anatomical image's world, and u's cosine coefficients."""

    pose: np.ndarray
    coefficients: np.ndarray | None = None


class Box:
    """The frame of the positions. `to_world` leads from it to the scan's world."""

    def __init__(self, scan: Contrasts, last: int = 2) -> None:
        self.order = [axis for axis in range(3) if axis != last] + [last]
        sizes, voxels = voxel_sizes(scan.affine), np.argwhere(scan.mask)
        self.unit = min(1.0, (np.ptp(voxels, axis=0) * sizes).max() / 120)  # 1 for a human head
        margin = _MARGIN_MM * self.unit / sizes
        low = np.maximum(voxels.min(0) - margin, -0.5)
        high = np.minimum(voxels.max(0) + margin, np.array(scan.mask.shape) - 0.5)
        self.size, self.voxel = ((high - low) * sizes)[self.order], sizes[self.order]
        self.to_voxels = from_matvec(np.diag(1 / sizes)[:, self.order], low)
        self.to_world = scan.affine @ self.to_voxels


@dataclass(frozen=True, eq=False)
class _View:
    """Both images on a level's grid. `anatomy` holds values and their (3,) slopes per mm."""

    anatomy: np.ndarray
    channels: np.ndarray
    slope: np.ndarray
    trust: np.ndarray


class Level:
    """The two images at one resolution, of about `millimetres`."""

    def __init__(self, scan: Contrasts, anatomy: Anatomical, box: Box, millimetres: float) -> None:
        counts = np.maximum(np.rint(box.size / np.maximum(millimetres * box.unit, box.voxel)), 2)
        self.box, self.step = box, box.size / counts
        at = [
            (np.arange(count) + 0.5) * step for count, step in zip(counts, self.step, strict=True)
        ]
        self.grid = from_matvec(np.diag(self.step), self.step / 2)
        self.cosines = Cosines(box.size, _SHORTEST_WAVE * self.step, at)
        self._arms = np.ix_(*((at[n] - box.size[n] / 2).astype(np.float32) for n in range(3)))
        self._still = np.zeros(counts.astype(int), np.float32)
        width = float(np.median(self.step))
        near = ndimage.distance_transform_edt(~scan.mask, voxel_sizes(scan.affine))
        near = (near <= max(_RIM_MM * box.unit, width)).astype(np.float32)
        self._scan = [*(_at_resolution(c, scan.affine, width) for c in scan.channels), near]
        self.anatomy = replace(
            anatomy, volume=_at_resolution(anatomy.volume, anatomy.affine, width)
        )
        waves = self.cosines.wavenumbers
        self._penalty = np.float32(_BENDING * box.unit**2) * waves**2 + _STRETCHING * waves
        self.rigid = self._read_scan(self._still)

    def improve(self, match: Match, steps: int) -> Match:
        """Take some steps, or fewer if they no longer help."""
        match = self._padded(match)
        view = self._view(match)
        for _ in range(steps):
            misfit = _Misfit(view, self._sigmas(_SHADING_MM))
            cost = self._cost(match, view, misfit)
            change, move = self._newton(match, view, misfit)
            for share in _STRIDES:
                trial = Match(
                    match.pose @ self._move(share * move),
                    None if match.coefficients is None else match.coefficients + share * change,
                )
                if (lower := self._cost(trial, tried := self._view(trial), misfit)) < cost:
                    match, view = trial, tried
                    break
            if lower > 0.999 * cost:
                break
        return match

    def likeness(self, match: Match) -> float:
        """The mean local correlation of the two images' fine detail, such as the cortex's folds."""
        view = self._view(self._padded(match))
        misfit, sigmas = _Misfit(view, self._sigmas(_SHADING_MM)), self._sigmas(_DETAIL_MM)
        # Any two brains have much the same outline, so that is left out.
        inside = view.trust * (
            wide_gaussian(view.trust, self._sigmas(_DETAIL_MM), edge=True) > _DEEP
        )
        local = wide_gaussian(inside, sigmas) + 1e-6
        a, b = (v - wide_gaussian(inside * v, sigmas) / local for v in misfit.images(view))
        wide = self._sigmas(_SHADING_MM)
        ab, aa, bb = (wide_gaussian(inside * product, wide) for product in (a * b, a * a, b * b))
        return float(np.sum(inside * ab / np.sqrt(aa * bb + 1e-12)) / (inside.sum() + 1e-6))

    def displacement(self, match: Match, shape: tuple[int, ...]) -> np.ndarray:
        """u in mm, at each voxel of the scan's grid."""
        if match.coefficients is None:
            return np.zeros(shape, np.float32)
        box, to_box = self.box, np.linalg.inv(self.box.to_voxels)
        at = [
            (to_box[n, axis] * np.arange(shape[axis]) + to_box[n, 3]).clip(0, box.size[n])
            for n, axis in enumerate(box.order)
        ]
        cosines = Cosines(box.size, _SHORTEST_WAVE * self.step, at)
        return cosines.expand(cosines.padded(match.coefficients))[0].transpose(
            np.argsort(box.order)
        )

    def _sigmas(self, millimetres: float) -> np.ndarray:
        return millimetres * self.box.unit / self.step

    def _padded(self, match: Match) -> Match:
        if match.coefficients is None:
            return match
        return replace(match, coefficients=self.cosines.padded(match.coefficients))

    def _read_scan(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The undistorted contrasts, and where they show the brain or its rim.

        They are not multiplied by the Jacobian, or u would bend to mend the imitation's brightness.
        """
        matrix = np.column_stack([(self.box.to_voxels @ self.grid)[:3], self.box.to_voxels[:3, 2]])
        *channels, near = (sample(volume, matrix, shift) for volume in self._scan)
        return np.stack([c[0] for c in channels]), near[0] * near[4]

    def _view(self, match: Match) -> _View:
        slope, (channels, trust) = self._still, self.rigid
        if match.coefficients is not None:
            shift, slope = self.cosines.expand(match.coefficients)
            channels, trust = self._read_scan(shift)
        to_voxels = np.linalg.solve(self.anatomy.affine, match.pose)
        matrix = np.column_stack([(to_voxels @ self.grid)[:3], np.zeros(3)])
        found = sample(self.anatomy.volume, matrix, self._still)
        found[1:4] = np.tensordot(to_voxels[:3, :3].T.astype(np.float32), found[1:4], 1)
        if self.anatomy.lesion is not None:
            found[4] *= sample(self.anatomy.lesion, matrix, self._still)[0] < 0.05
        return _View(found[:4], channels, slope, trust * found[4])

    def _cost(self, match: Match, view: _View, misfit: "_Misfit") -> float:
        cost = np.mean(misfit.weights * np.subtract(*misfit.images(view)) ** 2)
        if match.coefficients is None:
            return float(cost)
        cost += _FOLD_WEIGHT * np.mean(_folding(view.slope) ** 2)
        return float(cost + np.sum(self._penalty * match.coefficients**2))

    def _newton(
        self, match: Match, view: _View, misfit: "_Misfit"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the coefficients and of the pose that the linearised cost asks for."""
        count = np.float32(view.trust.size)
        root, (real, imitated) = np.sqrt(misfit.weights / count), misfit.images(view)
        residual = root * (real - imitated)
        (x, y, z), (gx, gy, gz) = self._arms, view.anatomy[1:] * (root / misfit.shading)
        by_pose = np.reshape(
            [y * gz - z * gy, z * gx - x * gz, x * gy - y * gx, gx, gy, gz], (6, -1)
        )
        # Damping holds still what the images do not determine, such as the tilt of a thin slab.
        damping = np.array([1, 1, 1, 1e-3, 1e-3, 1e-3], np.float32)
        if match.coefficients is None:
            normal = by_pose @ by_pose.T + np.diag(damping)
            return np.zeros(()), -np.linalg.solve(normal, by_pose @ residual.ravel())

        jacobian, shape = (1 + view.slope).clip(0.25), self.cosines.shape
        by_shift = -root * np.gradient(imitated, np.float32(self.step[2]), axis=2) / jacobian
        folding = _folding(view.slope)
        stiffness = (folding != 0) * np.float32(_FOLD_WEIGHT / count)

        def back(residual: np.ndarray, folds: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
            field = self.cosines.project(by_shift * residual, folds)
            field[0, 0, 0] = 0  # A constant displacement looks the same as a move of the head.
            return np.append(field + self._penalty * coefficients, by_pose @ residual.ravel())

        def hessian(change: np.ndarray) -> np.ndarray:
            coefficients, move = change[:-6].reshape(shape), change[-6:]
            shift, slope = self.cosines.expand(coefficients)
            residual = by_shift * shift + (move @ by_pose).reshape(shift.shape)
            result = back(residual, stiffness * slope, coefficients)
            result[-6:] += damping * move
            return result

        field = np.sum(by_shift**2) + self._penalty
        diagonal = np.append(field, np.einsum("ij,ij->i", by_pose, by_pose) + damping) + 1e-12
        size = (len(diagonal),) * 2
        change = cg(
            LinearOperator(size, hessian, dtype=np.float32),
            -back(residual, stiffness * folding, match.coefficients),
            M=LinearOperator(size, lambda vector: vector / diagonal, dtype=np.float32),
            maxiter=_CG_STEPS,
            rtol=0.01,
        )[0]
        change = np.nan_to_num(change, posinf=0, neginf=0)
        return change[:-6].reshape(shape), change[-6:]

    def _move(self, move: np.ndarray) -> np.ndarray:
        turn, centre = Rotation.from_rotvec(move[:3].astype(float)).as_matrix(), self.box.size / 2
        return from_matvec(turn, centre - turn @ centre + move[3:])


class _Misfit:
    """How the scan imitates the anatomy at one step, and how much each voxel counts.

    Attributes
    ----------
    shading : what the anatomical image is divided by.
    weights : inverse variances, in which large differences count less (Huber).
    """

    def __init__(self, view: _View, sigmas: np.ndarray) -> None:
        self._at = view.trust > 0.05
        design, trust = imitation.terms(view.channels[:, self._at]), view.trust[self._at]
        real, imitated = view.anatomy[0], np.zeros_like(view.trust)
        level = wide_gaussian(view.trust * real, sigmas) + 1e-6
        self.shading = level / (wide_gaussian(view.trust, sigmas) + 1e-6)
        for _ in range(2):
            self._terms = imitation.weights_of(design, (real / self.shading)[self._at], trust)
            imitated[self._at] = self._terms @ design
            self.shading = level / (wide_gaussian(view.trust * imitated.clip(0), sigmas) + 1e-6)
        size = np.abs(real / self.shading - imitated)
        noise = (
            max(1.48 * float(np.median(size[self._at])), _LEAST_NOISE) if self._at.any() else 1.0
        )
        self.weights = self._at * view.trust / (noise**2 * np.maximum(size / (_OUTLIER * noise), 1))
        self._around = ndimage.maximum_filter1d(self._at, 3, 2)

    def images(self, view: _View) -> tuple[np.ndarray, np.ndarray]:
        """The anatomical image without its shading, and the scan's imitation of it."""
        imitated = np.zeros_like(view.trust)
        imitated[self._around] = self._terms @ imitation.terms(view.channels[:, self._around])
        return view.anatomy[0] / self.shading, imitated


def _at_resolution(volume: np.ndarray, affine: np.ndarray, millimetres: float) -> np.ndarray:
    """An image as blurred as one with voxels of that size."""
    sigma = 0.45 * np.sqrt(np.maximum((millimetres / voxel_sizes(affine)) ** 2 - 1, 0))
    return gaussian(volume, sigma)


def _folding(slope: np.ndarray) -> np.ndarray:
    return np.minimum(slope + _FOLD_SLOPE, 0)
