"""Align the volumes of one shell with each other, for head motion and eddy currents.

Each volume is registered to its prediction from the others. Doing so one volume at a time is
slow, since every prediction moves with the volumes it is made of. So the misfits of all the
leave-one-out predictions, which are the gradient of the Gaussian process's likelihood, are
lowered together by Gauss-Newton steps. Each point has its own anisotropy and noise, so grey
matter, fluid and the outline decide what white matter could mistake for a fibre's contrast.

Two priors settle what the images leave open: the head moves little between most volumes, and
eddy currents are nearly linear in the gradient.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import softmax

from fodbids.core.parallel import Workers
from fodbids.correction import prediction
from fodbids.correction.geometry import Body
from fodbids.correction.pyramid import Level, Samples

MIN_FOR_EDDY = 10
"""Fewer volumes cannot tell eddy currents from motion."""

_POINTS, _CHECK_POINTS = 20_000, 4000
_VOXELS_PER_NOISE_SAMPLE = 15  # after the blur of a level
_ANISOTROPIES = np.geomspace(0.1, 3000, 7)
_NOISES = np.array([1.0, 4.0, 20.0])
_USUAL_AXIS = 1.4  # where eddy currents are weak, another axis can do this much better by chance
_THROUGH_PLANE_STEPS = 5
_POSE, _EDDY, _SHIFT, _GAIN = slice(0, 6), slice(6, 10), 9, 10


@dataclass(frozen=True, eq=False)
class _Misfit:
    """How the volumes differ from their predictions at P points, in M modes.

    Attributes
    ----------
    modes : (N, M) see `prediction.modes`.
    amplitudes, weights : (M, P) the modes' values, and the inverse of their variances.
    unexplained : (P,) mean square of the modes that anisotropy hardly reaches.
    """

    points: np.ndarray
    mean: np.ndarray
    slopes: np.ndarray
    modes: np.ndarray
    amplitudes: np.ndarray
    weights: np.ndarray
    unexplained: np.ndarray


class Shell:
    """Volumes of one b-value and one run, with the current estimate of where each lay.

    Attributes
    ----------
    volumes : (N,) their numbers in the series, which also tell the time.
    directions : (N, 3) in the body's frame.
    b, bvals : the nominal b-value, and the (N,) own ones, which differ in a band of q-space.
    axis : of phase encoding; eddy currents are estimated once it is set.
    is_timed : it was placed among the other shells by timing, as its image did not tell.
    """

    def __init__(
        self,
        body: Body,
        volumes: np.ndarray,
        directions: np.ndarray,
        b: int,
        moves: bool = True,
        bvals: np.ndarray | None = None,
    ) -> None:
        self.body, self.volumes, self.directions, self.b = body, volumes, directions, b
        self.moves = moves
        self.bvals = bvals if b and bvals is not None else np.full(len(volumes), float(b))
        # Eddy currents are nearly linear in the gradient, whose strength goes as the root of b.
        strengths = np.sqrt(self.bvals / max(b, 1))[:, None]
        # The images cannot show the part of them that goes with the trends, so that is left free.
        trends = np.linalg.qr(prediction.trends(self.bvals, len(volumes)))[0] * len(volumes) ** 0.5
        self._linear = np.hstack([trends, directions * strengths])
        self.axis: int | None = None
        self._state = np.zeros((len(volumes), 11))
        self._fresh = True
        self.is_timed = False

    @property
    def poses(self) -> np.ndarray:
        """(N, 6) see `Body`."""
        return self._state[:, _POSE]

    @property
    def eddies(self) -> np.ndarray:
        """(N, 4) see `Body.shears`. They vanish with the gradient, as they do at b=0."""
        eddies = self._state[:, _EDDY]
        sizes = np.linalg.lstsq(self._linear, eddies, rcond=0.02)[0]
        return eddies - self._linear[:, :-3] @ sizes[:-3]

    @property
    def felt(self) -> np.ndarray:
        """(N, 3) the gradient directions as the head felt them."""
        return np.einsum("ni,nij->nj", self.directions, self.body.matrices(self.poses)[:, :3, :3])

    def matrices(self) -> np.ndarray:
        """(N, 4, 4) from the shell's mean pose to where each volume recorded it, in the frame."""
        return self.body.shears(self.eddies, self.axis or 0) @ self.body.matrices(self.poses)

    def decay(self, levels: np.ndarray) -> np.ndarray:
        """(N,) the factors by which their b-values explain the volumes' mean signals."""
        trends = prediction.trends(self.bvals, len(levels))
        sizes = np.linalg.lstsq(trends, np.log(np.maximum(levels, 1e-20)))[0]
        return np.exp(trends[:, 1:] @ sizes[1:])

    def look(self, data: np.ndarray, spacing: float, workers: Workers) -> None:
        """Take a view of the (X, Y, Z, all) series at one scale, for the methods below."""
        level = self._level = Level(data.shape, self.body.sizes, self.body.free, spacing)
        images = self._images = np.empty((*level.shape, len(self.volumes)), np.float32, "F")

        def shrink(part: slice) -> None:
            images[..., part.start] = level.shrink(data[..., self.volumes[part.start]])

        workers.map(shrink, len(self.volumes), 1)
        self._choose_points(_POINTS)
        if self._fresh:
            self._state[:, _GAIN] = -np.log(self.decay(images.mean((0, 1, 2))))

    def refine(self, iterations: int) -> None:
        """Take steps until they are small."""
        spacing = (self._level.steps * self.body.sizes)[self.body.free].min()
        for _ in range(iterations):
            step = self._step(self._misfit(self._state), self.axis)[0]
            size = np.abs(step[:, :_GAIN]).max(1, keepdims=True)
            self._state += step / np.maximum(size / spacing, 1)
            self._fresh = False
            if np.sqrt(np.mean(size**2)) < 0.01 * spacing:
                break

    def through_plane(self) -> float:
        """Roughly, the most millimetres by which a volume left the plane of a thin slab."""
        kept, self._state = self._state, self._state.copy()
        for number in range(_THROUGH_PLANE_STEPS):
            self._fresh = not number  # or the prior would hold the head as still as it is in plane
            self._state += self._step(self._misfit(self._state), self.axis, np.ones(6, bool))[0]
        moves, self._state = self.poses[:, ~self.body.movements], kept
        return float(np.linalg.norm(moves - np.median(moves, 0), axis=1).max())

    def likeliest_axis(self, candidates: list[int]) -> int:
        """The axis along which eddy currents would explain most of what is left; else the first."""
        misfit = self._misfit(self._state)
        falls = np.array([self._step(misfit, axis)[1] for axis in candidates])
        falls[0] *= _USUAL_AXIS
        return candidates[falls.argmax()]

    def improvement(self) -> float:
        """Log ratio of the misfit without any movement to that with the estimate."""
        still = np.zeros_like(self._state)
        still[:, _GAIN] = self._state[:, _GAIN]
        before, after = (self._misfit(state).unexplained for state in (still, self._state))
        return float(np.log((np.sqrt(before).mean() + 1e-20) / (np.sqrt(after).mean() + 1e-20)))

    def misfits(self, *choices: np.ndarray) -> np.ndarray:
        """(choices, N) how far each volume is from its prediction, at points not yet used.

        Each choice is (N, 4, 4) like `matrices`. The predictions are from the present estimate.
        """
        self._choose_points(_CHECK_POINTS, seed=1)
        misfit, now = self._misfit(self._state), self._sample(self.matrices(), self._state)
        precision = misfit.modes**2 @ misfit.weights + 1e-20
        off = misfit.modes @ (misfit.weights * misfit.amplitudes) / precision
        scale = misfit.mean.sum() / (now.values.mean(0).sum() + 1e-30)
        placed = [self._sample(matrices, self._state) for matrices in choices]
        weights = np.sqrt(precision) * np.logical_and.reduce([each.seen for each in placed])
        errors = [np.abs(off + scale * (each.values - now.values)) * weights for each in placed]
        return np.sum(errors, 2) / (weights.sum(1) + 1e-20)

    def _choose_points(self, count: int, seed: int = 0) -> None:
        self._points = self._level.choose_points(self.body, self._images.mean(3), count, seed=seed)
        voxels = np.count_nonzero(self.body.mask) / self._level.steps.prod()
        self._independent = min(1, voxels / _VOXELS_PER_NOISE_SAMPLE / len(self._points))

    def _sample(self, matrices: np.ndarray, state: np.ndarray | None = None) -> Samples:
        """The volumes at the points, times the gains of `state`."""
        to_voxels = np.linalg.inv(self.body.to_frame)
        found = self._level.sample(self._images, to_voxels @ matrices, self._points)
        if state is not None:
            found.values[:] *= np.exp(state[:, [_GAIN]], dtype=np.float32)
        return found

    def _misfit(self, state: np.ndarray) -> _Misfit:
        body = self.body
        matrices = body.shears(state[:, _EDDY], self.axis or 0) @ body.matrices(state[:, _POSE])
        found = self._sample(matrices, state)
        values = found.values
        counts = found.seen.sum(0)
        usable = (counts >= 0.75 * len(values)) & values.any(0)
        directions = self.felt
        if (partial := usable & (counts < len(values))).any():
            values[:, partial] = prediction.fill(
                values[:, partial].T, found.seen[:, partial].T, directions, self.bvals
            ).T
        variances, modes = prediction.modes(directions, self.bvals)
        scale = 1 / np.float32(np.abs(values).mean() + 1e-30)
        values *= scale
        amplitudes = modes.T.astype(np.float32) @ values
        power = amplitudes**2
        unexplained = power[: max(len(power) // 2, 1) if self.b else None].mean(0)
        noise = max(np.median(unexplained[usable]) if usable.any() else 0, 1e-6)
        # The weights are averaged over kinds of point, each by its likelihood.
        kinds = noise * (_NOISES[:, None, None] + _ANISOTROPIES[:, None] * variances)
        inverse = (1 / kinds.reshape(-1, len(variances))).astype(np.float32)
        evidence = 0.5 * (np.log(inverse).sum(1, keepdims=True) - inverse @ power)
        chances = softmax(np.maximum(evidence - evidence.max(0), -30), axis=0)
        weights = inverse.T @ (chances * (usable * np.float32(self._independent)))
        return _Misfit(
            self._points,
            values.mean(0),
            found.slopes * scale,
            modes,
            amplitudes,
            weights,
            unexplained * usable,
        )

    def _step(
        self, misfit: _Misfit, axis: int | None, movements: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """The (N, 11) change of state, and the fall in cost that it promises.

        The gradient of the mean image stands for that of each volume. It is far less noisy,
        and it leaves the modes independent of each other but for the priors.
        """
        body, modes = self.body, misfit.modes
        eddy = np.append(body.free, True) & (axis is not None)
        movements = body.movements & self.moves if movements is None else movements
        free = np.flatnonzero([*movements, *eddy, True])
        slopes = np.vstack(
            [
                body.rigid_slopes(misfit.points, misfit.slopes),
                body.eddy_slopes(misfit.points, misfit.slopes, axis or 0),
                misfit.mean,
            ]
        )[free]
        products = (slopes[:, None] * slopes).reshape(len(free) ** 2, -1)
        blocks = (misfit.weights @ products.T).reshape(-1, len(free), len(free)).astype(float)
        blocks += 1e-3 * np.eye(len(free))
        priors = self._priors()[free]
        pull = np.einsum("anm,ma->na", priors, self._state[:, free])
        slope = (misfit.weights * misfit.amplitudes) @ slopes.T + modes.T @ pull
        change = _solve(blocks, modes.T @ priors @ modes, -slope)
        step = np.zeros_like(self._state)
        step[:, free] = modes @ change
        return step, float(-(change * slope).sum())

    def _priors(self) -> np.ndarray:
        """(11, N, N) precision of each number over the volumes, adapted to the estimate."""
        count, unit = len(self.volumes), self.body.radius / 1000
        priors = np.zeros((11, count, count))
        differences = np.diff(np.eye(count), axis=0) / np.sqrt(np.diff(self.volumes))[:, None]
        steps = (differences @ self.poses) ** 2
        # A jolt in any direction frees that step in all of them.
        typical = (30 * unit) ** 2 if self._fresh else unit**2 + np.median(steps.mean(1))
        variances = typical + steps.mean(1)
        priors[_POSE] = differences.T @ (differences / variances[:, None])
        rest = np.eye(count) - self._linear @ np.linalg.pinv(self._linear)
        spread = np.mean((rest @ self._state[:, _EDDY]) ** 2, 0) + unit**2
        # An eddy current's shift looks like motion, so only its linear part is its own.
        spread[-1] = (0.1 * unit) ** 2
        priors[_EDDY] = rest / spread[:, None, None] + np.eye(count) / (50 * unit) ** 2
        return priors


def _solve(blocks: np.ndarray, priors: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve for (M, Q) unknowns, coupled by (M, Q, Q) in each row and (Q, M, M) in each column."""
    shape, size = target.shape, (target.size,) * 2
    inverse = np.linalg.inv(blocks + np.einsum("amm,ab->mab", priors, np.eye(shape[1])))

    def multiply(flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(shape)
        return ((blocks @ x[..., None])[..., 0] + (priors @ x.T[..., None])[..., 0].T).ravel()

    def precondition(flat: np.ndarray) -> np.ndarray:
        return (inverse @ flat.reshape(*shape, 1)).ravel()

    system, guess = LinearOperator(size, multiply), LinearOperator(size, precondition)
    return cg(system, target.ravel(), rtol=1e-4, maxiter=300, M=guess)[0].reshape(shape)
