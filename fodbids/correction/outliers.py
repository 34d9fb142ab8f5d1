"""Find slices that lost signal, and replace them by their prediction from the other volumes.

Both are done where the slice was recorded, before any resampling has mixed it with others.
"""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from fodbids.core.parallel import Workers
from fodbids.correction import prediction
from fodbids.correction.pyramid import sample
from fodbids.correction.shell import Shell

MIN_VOLUMES = 3
"""With fewer in a shell there is no majority to say which is right."""

_POINTS = 25_000
_MIN_POINTS = 12
_DEVIATIONS = 4.5
_LEAST_LOSS, _LEAST_LOSS_B0 = 0.06, 0.12  # fluid makes b=0 volumes less steady
_LEAST_LOSS_BAND = 0.2  # a grid has directions that lie far from all others of their band
_MOST_SPREAD = 0.05  # in the largest slice
_DARKEST_VOLUME = 0.88


class Dropouts:
    """The dropped slices of one shell, which are patched in `data` itself.

    `axes` are those that the slices may be stacked along, the likeliest first.
    """

    def __init__(self, shell: Shell, data: np.ndarray, axes: list[int]) -> None:
        self.shell, self.data, self.axes = shell, data, axes
        self._originals: dict[int, dict[int, np.ndarray]] = {}
        body = shell.body
        # The outline is left out, since interpolation cannot predict it well.
        inner = ndimage.minimum_filter(body.mask, 1 + 2 * body.free, mode="nearest")
        voxels = np.argwhere((inner if inner.sum() > body.mask.sum() / 4 else body.mask).T)
        chosen = np.random.default_rng(0).permutation(len(voxels))[:_POINTS]
        self._voxels = voxels[np.sort(chosen), ::-1]

    @property
    def replaced(self) -> list[tuple[int, int]]:
        """(volume, slice) of each, along `axes[0]`."""
        volumes = self.shell.volumes
        return [(int(volumes[n]), z) for n, own in self._originals.items() for z in own]

    def update(self, workers: Workers) -> None:
        """Judge every recorded slice anew, against the patched others as they now lie."""
        shell = self.shell
        self._matrices, self._directions = shell.body.in_voxels(shell.matrices()), shell.felt
        levels = sample(self.data, self._matrices, self._voxels[::8], shell.volumes).values.mean(1)
        # The running median follows steps in gain, but no single dark volume.
        levels /= shell.decay(levels)
        self._levels = np.maximum(ndimage.median_filter(levels, 5, mode="mirror"), 1e-20)
        pairs = workers.map(lambda part: self._compare(part.start), len(levels), 1)
        found = [self._judge(pairs, axis) for axis in self.axes]
        evidence = [dropped.sum() for dropped, _ in found]
        best = int(np.argmax([2 * evidence[0] + 2, *evidence[1:]]))
        dropped, gains = found[best]

        def patches(part: slice) -> dict[int, np.ndarray]:
            n, axis = part.start, self.axes[best]
            own = np.flatnonzero(dropped[n]).tolist()
            return {z: gains[n] * self._slice(n, axis, z) for z in own}

        predicted = workers.map(patches, len(levels), 1)
        self.restore()
        if dropped.any():
            self.axes = [self.axes[best]]
        for n, own in enumerate(predicted):
            for z, values in own.items():
                target = self._slices(n)[z]
                self._originals.setdefault(n, {})[z] = target.copy()
                target[:] = np.maximum(values, 0)

    def restore(self) -> None:
        """Put the recorded slices back."""
        for n, own in self._originals.items():
            for z, values in own.items():
                self._slices(n)[z] = values
        self._originals = {}

    def _slices(self, n: int) -> np.ndarray:
        return np.moveaxis(self.data[..., self.shell.volumes[n]], self.axes[0], 0)

    def _predict(self, n: int, voxels: np.ndarray) -> tuple[np.ndarray, ...]:
        """Volume n at some of its own voxels, its weight there, and where enough saw them.

        The weight is high where the signal is alike in all directions. A dropout darkens those
        voxels too, while a bundle that lies in the slice and along the gradient does not.
        """
        others, weights = prediction.predictors(self._directions, self.shell.bvals, n)
        matrices = self._matrices[others] @ np.linalg.inv(self._matrices[n])
        found = sample(self.data, matrices, voxels, self.shell.volumes[others])
        weights = weights * self._levels[n] / self._levels[others]
        trends = prediction.trends(self.shell.bvals, len(self._levels))[others].astype(np.float32)
        isotropic = trends @ (np.linalg.pinv(trends, 1e-4) @ found.values)
        scatter = np.mean((found.values - isotropic) ** 2, 0)
        usual = np.median(scatter) if len(scatter) else 0
        steadiness = found.values.mean(0) / (scatter + 0.5 * usual + 1e-20)
        return weights @ found.values, steadiness, np.abs(weights) @ ~found.seen < 0.2

    def _slice(self, n: int, axis: int, z: int) -> np.ndarray:
        shape = np.delete(self.data.shape[:3], axis).tolist()
        voxels = np.insert(np.indices(shape).reshape(2, -1).T, axis, z, 1)
        return self._predict(n, voxels)[0].reshape(shape)

    def _compare(self, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Voxels of volume n, their values as recorded, and their predictions, both weighted."""
        voxels = np.rint(apply_affine(self._matrices[n], self._voxels)).astype(int)
        voxels = voxels[((voxels >= 0) & (voxels < self.data.shape[:3])).all(1)]
        recorded = self.data[(*voxels.T, self.shell.volumes[n])]
        for z, values in self._originals.get(n, {}).items():
            inside = voxels[:, self.axes[0]] == z
            recorded[inside] = values[tuple(np.delete(voxels[inside], self.axes[0], 1).T)]
        predicted, weights, seen = self._predict(n, voxels)
        return (
            voxels[seen].astype(np.int32),
            (weights * recorded)[seen],
            (weights * predicted)[seen],
        )

    def _judge(self, pairs: list, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """(N, slices) True where dropped, and (N,) how bright each volume's sound slices are."""
        shape = (len(pairs), self.data.shape[axis])
        ratios, errors, gains = np.ones(shape), np.full(shape, np.inf), np.ones(len(pairs))
        sizes = np.bincount(self._voxels[:, axis], minlength=shape[1])
        for n, (voxels, recorded, predicted) in enumerate(pairs):
            index = voxels[:, axis]
            count, total, expected = (
                np.bincount(index, values, shape[1]) for values in (None, recorded, predicted)
            )
            if (enough := (count >= _MIN_POINTS) & (expected > 0)).any():
                ratio = total / np.where(enough, expected, 1)
                gains[n] = max(np.median(ratio[enough]), _DARKEST_VOLUME)
                scatter = np.bincount(index, (recorded - ratio[index] * predicted) ** 2, shape[1])
                ratios[n, enough] = ratio[enough] / gains[n]
                errors[n, enough] = np.sqrt(scatter[enough]) / expected[enough]
        judged = np.isfinite(errors)
        if not judged.any():
            return judged, gains
        # What most volumes of a slice share is an error of the prediction.
        ratios /= np.ma.median(np.ma.masked_array(ratios, ~judged), 0).filled(1).clip(0.5, 1)
        deviations = np.ma.masked_array(1.48 * np.abs(ratios - 1), ~judged)
        usual = np.ma.median(deviations)
        # Several dropouts in one slice spoil each other's predictions, and must not hide so.
        most = np.maximum(usual, _MOST_SPREAD * np.sqrt(sizes.max() / np.maximum(sizes, 1)))
        own = np.ma.median(deviations, 0).filled(0).clip(usual, most)
        spread = np.maximum(errors, own)
        least = _LEAST_LOSS if self.shell.b else _LEAST_LOSS_B0
        if prediction.trends(self.shell.bvals, len(pairs)).shape[1] > 1:
            least = _LEAST_LOSS_BAND
        dropped = 1 - ratios > np.maximum(_DEVIATIONS * spread, least)
        return dropped, np.where(gains > _DARKEST_VOLUME, gains, 1)
