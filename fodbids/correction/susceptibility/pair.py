"""Gauss-Newton steps that make two images of opposite phase encoding agree.

Positions are millimetres along the scan's voxel axes, the last of which is its phase encoding.
The unknowns are the scan's displacement u along that axis and the other image's pose. Each image
is read where u says its signal went and is multiplied by the Jacobian, as in Andersson, Skare
and Ashburner, NeuroImage 20 (2003).
"""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.transform import Rotation

from fodbids.correction.susceptibility.field import Epi, UnusableField, likeness
from fodbids.spaces.cosines import Cosines
from fodbids.spaces.splines import sample

_TISSUE = 0.35
_BENDING, _STRETCHING = 100.0, 0.1  # against a misfit of one per voxel; mm^2 and 1
_FOLD_SLOPE, _FOLD_WEIGHT = 0.8, 10.0
_NOISE_FLOOR = 0.01
_OUTLIER = 2.0
_CG_STEPS = 10
_QUANTILES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Cosine coefficients of u, and the (4, 4) move from the scan's head to the other's.

    `shading` is the distance in mm along each axis over which the images' ratio may change.
    """

    coefficients: np.ndarray
    pose: np.ndarray
    shading: tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class _View:
    """One image with its distortion undone.

    `gradient` (3, ...) is the change of `image` per mm of position; `by_shift` and `by_slope`
    are its change with u and with u's slope.
    """

    image: np.ndarray
    gradient: np.ndarray
    by_shift: np.ndarray
    by_slope: np.ndarray
    seen: np.ndarray


class Level:
    """The pair at one resolution. Both are normalised, and their affines lead to the box."""

    def __init__(
        self, scan: Epi, other: Epi, box: np.ndarray, at: list[np.ndarray], step: np.ndarray
    ) -> None:
        self.cosines = Cosines(box, 3 * step, at)
        self._step = step
        self._grid = from_matvec(np.diag(step), [places[0] for places in at])
        self._centre = box / 2
        self._arms = np.ix_(*((at[n] - box[n] / 2).astype(np.float32) for n in range(3)))
        self._per_mm = 1 / (voxel_sizes(scan.affine)[2] * scan.encoding.seconds)
        coarsest = np.maximum(voxel_sizes(scan.affine), _sizes_along(other.affine))
        width = np.where(
            step > 1.01 * voxel_sizes(scan.affine), np.maximum(step, coarsest), coarsest
        )
        self._pair = [_blurred(epi, width) for epi in (scan, other)]
        # Lengths are those of a human head, unless the object is much smaller.
        unit = min(1.0, box.max() / 120)
        self._at, self._unit = at, unit
        waves = self.cosines.wavenumbers
        self._penalty = np.float32(_BENDING * unit**2) * waves**2 + _STRETCHING * waves

    def images(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both corrected images, the second in the first's contrast, and where both show tissue."""
        first, second, _ = self._views(estimate)
        contrast = _Contrast(first, second, self._blurs(estimate))
        return first.image, contrast(second.image), contrast.tissue

    def improve(self, estimate: Estimate, steps: int, *, matched: bool) -> Estimate:
        """Take some steps. Unless `matched`, the images differ in gain only."""
        estimate = replace(estimate, coefficients=self.cosines.padded(estimate.coefficients))
        views = self._views(estimate)
        for _ in range(steps):
            contrast = _Contrast(*views[:2], self._blurs(estimate) if matched else None)
            weights = _weights(*views[:2], contrast)
            cost = self._cost(estimate, views, contrast, weights)
            change, move = self._newton(estimate, views, contrast, weights)
            for share in (1.0, 0.4, 0.15):
                coefficients = estimate.coefficients + share * change
                pose = estimate.pose @ self._move(share * move)
                trial = Estimate(coefficients, pose, estimate.shading)
                tried = self._views(trial)
                if self._cost(trial, tried, contrast, weights) < cost:
                    estimate, views = trial, tried
                    break
            else:
                break
        return estimate

    def likeness(self, estimate: Estimate) -> float:
        """How well the corrected images' detail agrees, whatever their contrast and shading."""
        padded = replace(estimate, coefficients=self.cosines.padded(estimate.coefficients))
        first, second, _ = self._views(padded)
        return likeness(first.image, second.image, _Contrast(first, second, None).tissue)

    def _blurs(self, estimate: Estimate) -> list[np.ndarray]:
        """For each axis, the matrix that smooths the shading."""
        widths = np.maximum(self._unit * np.array(estimate.shading), [1.5, 1.5, 3] * self._step)
        bells = [
            np.exp(-0.5 * (np.subtract.outer(at, at) / width).clip(-6, 6) ** 2)
            for at, width in zip(self._at, widths, strict=True)
        ]
        return [(bell / bell.sum(1, keepdims=True)).astype(np.float32) for bell in bells]

    def _views(self, estimate: Estimate) -> tuple[_View, _View, np.ndarray]:
        shift, slope = self.cosines.expand(estimate.coefficients)
        scan, other = self._pair
        return (
            self._view(scan, np.eye(4), shift, slope),
            self._view(other, estimate.pose, shift, slope),
            slope,
        )

    def _view(self, epi: Epi, pose: np.ndarray, shift: np.ndarray, slope: np.ndarray) -> _View:
        to_voxels = np.linalg.solve(epi.affine, pose)
        voxels = np.eye(3)[epi.encoding.axis] * epi.encoding.seconds * self._per_mm
        found = sample(epi.volume, np.column_stack([(to_voxels @ self._grid)[:3], voxels]), shift)
        # Once the head has turned, its phase encoding is no longer along the last axis alone.
        along = np.linalg.solve(to_voxels[:3, :3], voxels).astype(np.float32)
        jacobian = 1 + along[2] * slope
        for axis in (0, 1):
            if abs(along[axis]) > 0.01 and shift.shape[axis] > 1:
                jacobian += along[axis] * np.gradient(shift, float(self._step[axis]), axis=axis)
        gradient = np.tensordot(to_voxels[:3, :3].T.astype(np.float32), found[1:4], 1) * jacobian
        by_shift = np.tensordot(along, gradient, 1)
        return _View(found[0] * jacobian, gradient, by_shift, found[0] * along[2], found[4])

    def _cost(
        self,
        estimate: Estimate,
        views: tuple[_View, _View, np.ndarray],
        contrast: "_Contrast",
        weights: np.ndarray,
    ) -> float:
        first, second, slope = views
        misfit = weights * (first.image - contrast(second.image)) ** 2
        misfit += _FOLD_WEIGHT * _folding(slope) ** 2
        return float(misfit.mean() + np.sum(self._penalty * estimate.coefficients**2))

    def _newton(
        self,
        estimate: Estimate,
        views: tuple[_View, _View, np.ndarray],
        contrast: "_Contrast",
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the coefficients and of the pose that the linearised cost asks for."""
        first, second, slope = views
        mapped, gain = second.image * contrast.gain, contrast.gain
        count, shape = np.float32(slope.size), self.cosines.shape
        root = np.sqrt(weights / count)
        by_shift = root * (first.by_shift - gain * second.by_shift)
        by_slope = root * (first.by_slope - gain * second.by_slope)
        # A move along the phase encoding looks the same as a constant field, so it is not fitted.
        (x, y, z), (gx, gy, gz) = self._arms, second.gradient * (-root * gain)
        by_pose = np.reshape([y * gz - z * gy, z * gx - x * gz, x * gy - y * gx, gx, gy], (5, -1))
        folding = _folding(slope)
        stiffness = (folding != 0) * np.float32(_FOLD_WEIGHT / count)
        # Damping holds still what the images do not determine, such as the tilt of a thin slab.
        damping = np.array([1, 1, 1, 1e-3, 1e-3], np.float32)

        def back(residual: np.ndarray, folds: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
            field = self.cosines.project(by_shift * residual, by_slope * residual + folds)
            return np.append(field + self._penalty * coefficients, by_pose @ residual.ravel())

        def hessian(change: np.ndarray) -> np.ndarray:
            coefficients, move = change[:-5].reshape(shape), change[-5:]
            shift, slope = self.cosines.expand(coefficients)
            residual = by_shift * shift + by_slope * slope + (move @ by_pose).reshape(shift.shape)
            result = back(residual, stiffness * slope, coefficients)
            result[-5:] += damping * move
            return result

        along = self.cosines.wavenumbers[0, 0]
        field = np.sum(by_shift**2) + np.sum(by_slope**2) * along + self._penalty
        diagonal = np.append(field, np.einsum("ij,ij->i", by_pose, by_pose) + damping) + 1e-12
        size = (len(diagonal),) * 2
        change = cg(
            LinearOperator(size, hessian, dtype=np.float32),
            -back(root * (first.image - mapped), stiffness * folding, estimate.coefficients),
            M=LinearOperator(size, lambda vector: vector / diagonal, dtype=np.float32),
            maxiter=_CG_STEPS,
            rtol=0.01,
        )[0]
        if not np.isfinite(change).all():
            raise UnusableField("the fit diverged")
        return change[:-5].reshape(shape), change[-5:]

    def _move(self, move: np.ndarray) -> np.ndarray:
        turn = Rotation.from_rotvec(move[:3].astype(float)).as_matrix()
        return from_matvec(turn, self._centre - turn @ self._centre + [*move[3:], 0])


class _Contrast:
    """Takes the second image's intensities to the first's.

    Another echo time changes the curve of intensities, and another pose or reconstruction changes
    the shading. Without `blurs` it is one gain: the rest means little until the images agree.

    Attributes
    ----------
    tissue : where both images show the head.
    gain : the factor at each voxel.
    """

    def __init__(self, first: _View, second: _View, blurs: list[np.ndarray] | None) -> None:
        shared = first.seen * second.seen > 0.5
        self.tissue = shared & (first.image + second.image > 2 * _TISSUE)
        if (
            self.tissue.sum() < 20
            or min(v.image[self.tissue].mean() for v in (first, second)) < 0.01
        ):
            raise UnusableField("the images do not overlap")
        level = first.image[shared].mean() / second.image[shared].mean()
        self._shading, self._gains, self._top = level, np.ones(256, np.float32), 1.0
        if blurs:
            for _ in range(2):
                self._shade(first.image, second.image, blurs, level)
                self._curve(first.image, second.image)
        self.gain = self._gain(second.image)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return image * self._gain(image)

    def _gain(self, image: np.ndarray) -> np.ndarray:
        index = (image * self._shading * (255 / self._top)).clip(0, 255).astype(np.uint8)
        return self._shading * self._gains[index]

    def _shade(
        self, first: np.ndarray, second: np.ndarray, blurs: list[np.ndarray], level: float
    ) -> None:
        # Each voxel has one vote, so that bright fluid does not set the gain of the tissue near it.
        mapped = self(second)
        votes = self.tissue / np.maximum(first + mapped, _TISSUE)
        sums = [_smoothed(votes * image, blurs) + 0.002 for image in (first, mapped)]
        self._shading = (self._shading * sums[0] / sums[1]).clip(level / 3, level * 3)

    def _curve(self, first: np.ndarray, second: np.ndarray) -> None:
        values = np.array([(second * self._shading)[self.tissue], first[self.tissue]])
        knots = np.quantile(values[:, :: values.shape[1] // 20_000 + 1], _QUANTILES, axis=1)
        knots = np.vstack([[0, 0], knots.clip(1e-3)])
        self._top = float(knots[-1, 0])
        levels = np.linspace(self._top / 512, self._top, 256)
        self._gains = (np.interp(levels, *knots.T) / levels).astype(np.float32)


def _smoothed(volume: np.ndarray, blurs: list[np.ndarray]) -> np.ndarray:
    return np.tensordot(blurs[0], blurs[1] @ np.tensordot(volume, blurs[2], (2, 1)), 1)


def _weights(first: _View, second: _View, contrast: _Contrast) -> np.ndarray:
    """Inverse variances. Bright fluid pulsates, and large differences count less (Huber)."""
    mapped = second.image * contrast.gain
    spread = np.sqrt(np.maximum((first.image + mapped) / 2, 1))
    size = np.abs(first.image - mapped) / spread
    noise = max(1.48 * float(np.median(size[contrast.tissue])), _NOISE_FLOOR)
    return (
        first.seen
        * second.seen
        / ((noise * spread) ** 2 * np.maximum(size / (_OUTLIER * noise), 1))
    )


def _folding(slope: np.ndarray) -> np.ndarray:
    return slope - slope.clip(-_FOLD_SLOPE, _FOLD_SLOPE)


def _sizes_along(affine: np.ndarray) -> np.ndarray:
    """The size of an image's voxels along the axes that its affine leads to."""
    return np.linalg.norm(affine[:3, :3], axis=1)


def _blurred(epi: Epi, width: np.ndarray) -> Epi:
    """An image with the resolution of voxels that are `width` mm along the box's axes."""
    sizes = voxel_sizes(epi.affine)
    own = np.linalg.norm(epi.affine[:3, :3].T / sizes[:, None] * width, axis=1)
    sigma = 0.5 * np.sqrt(np.maximum((own / sizes) ** 2 - 1, 0))
    volume = ndimage.gaussian_filter(epi.volume, sigma * (sigma > 0.2), mode="nearest", truncate=3)
    return Epi(np.ascontiguousarray(volume), epi.affine, epi.encoding)
