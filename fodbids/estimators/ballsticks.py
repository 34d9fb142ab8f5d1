"""The Bayesian ball-and-sticks model (Behrens et al. 2003, 2007), by Metropolis sampling.

The signal is S0 [(1 - sum f) exp(-bd) + sum f exp(-bd cos^2)]. The noise level is integrated
out. Fractions after the first have the shrinking prior 1/f, so sticks that the data do not need
fade away. One chain runs for each voxel of a block, all in step.
"""

import numpy as np

from fodbids.core import sphere
from fodbids.core.calibration import Calibration
from fodbids.core.scan import Scan
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.fascicles import MOST_FIBRES, Fascicles, fibres_supported, nested_fits
from fodbids.estimators.lobes import fibres_to_sh, tensor_response
from fodbids.estimators.support import only_shell, supported_order, underdetermined

_BURN_IN, _SAMPLES, _THINNING = 200, 25, 4
_SMALLEST_FRACTION = 1e-4
_DECAYS = (1e-2, 50.0)  # the range of b times d


def estimate(scan: Scan, calibration: Calibration, options: FitOptions) -> Fit:
    """The posterior mean of the sticks, of their summed fraction and of the diffusivity."""
    gradients = scan.gradients
    supported_order(gradients)
    shell, weighted = only_shell(gradients), ~gradients.is_b0
    decay = tensor_response(calibration, shell)[1]
    directions = gradients.directions[weighted].astype(np.float32)
    most = fibres_supported(len(directions))
    b0 = np.maximum(scan.b0, np.float32(calibration.noise))

    def work(part: slice) -> tuple[np.ndarray, ...]:
        signal = scan.signal[part] / b0[part, None]
        *_, start = nested_fits(signal[:, weighted], directions, decay, most)
        rng = np.random.default_rng([options.seed, part.start])
        chains = _Chains(signal[:, weighted], signal[:, ~weighted], directions, start, rng)
        for _ in range(_BURN_IN):
            chains.sweep(tune=True)
        samples = []
        for _ in range(_SAMPLES):
            for _ in range(_THINNING):
                chains.sweep(tune=False)
            sh = fibres_to_sh(chains.axes.transpose(2, 0, 1), chains.fractions.T)
            samples.append((sh, chains.fractions.sum(0), chains.decay / shell))
        return tuple(np.mean(values, axis=0) for values in zip(*samples, strict=True))

    parts = zip(*options.workers.map(work, len(b0), 2048), strict=True)
    sh, fraction, diffusivity = map(np.concatenate, parts)
    return Fit(
        sh,
        maps={"vf": fraction, "diffusivity": diffusivity},
        parameters={"Sticks": most, "BurnIn": _BURN_IN, "Samples": _SAMPLES, "Thinning": _THINNING},
        warnings=underdetermined(gradients, 2 * (3 * MOST_FIBRES + 1)),
    )


class _Chains:
    """The state of V chains. Voxels are on the last axis of every array."""

    def __init__(
        self,
        signal: np.ndarray,
        references: np.ndarray,
        directions: np.ndarray,
        start: Fascicles,
        rng: np.random.Generator,
    ) -> None:
        self.signal, self.references = signal.T.copy(), references.T.copy()
        self.directions, self.rng = directions, rng
        strongest = np.argsort(-start.weights, axis=1)
        self.axes = (
            np.take_along_axis(start.axes, strongest[..., None], 1).transpose(1, 2, 0).copy()
        )
        weights = np.take_along_axis(start.weights, strongest, 1).T.clip(1e-3, None)
        self.fractions = np.ascontiguousarray(weights / np.maximum(weights.sum(0) / 0.95, 1))
        self.s0 = np.ones(len(signal), np.float32)
        self.squares = (directions @ self.axes) ** 2
        low, high = (np.full(len(signal), bound, np.float32) for bound in _DECAYS)
        for _ in range(12):  # bisect for the diffusivity that gives the mean signal
            self.decay = np.sqrt(low * high)
            self.sticks, self.model = self._predict(self.decay)
            bright = self.model.mean(0) > self.signal.mean(0)
            low, high = np.where(bright, self.decay, low), np.where(bright, high, self.decay)
        self.energy = self._energy(self.model, self.s0)
        self.widths = np.full((2 + 2 * len(self.axes), len(signal)), 0.1, np.float32)

    def sweep(self, tune: bool) -> None:
        """Offer one move of every parameter. Tuning steers each towards half being accepted."""
        moves = [self._move_s0(self.widths[0]), self._move_decay(self.widths[1])]
        for k in range(len(self.axes)):
            moves.append(self._move_axis(k, self.widths[2 + 2 * k]))
            moves.append(self._move_fraction(k, self.widths[3 + 2 * k]))
        if tune:
            self.widths *= np.where(moves, np.float32(1.12), np.float32(0.9))
            np.minimum(self.widths, 2, out=self.widths)

    def _move_s0(self, width: np.ndarray) -> np.ndarray:
        s0 = self.s0 * self._factor(width)
        accepted = self._judge(self.model, s0, 0)
        self.s0 = np.where(accepted, s0, self.s0)
        return accepted

    def _move_decay(self, width: np.ndarray) -> np.ndarray:
        decay = self.decay * self._factor(width)
        sticks, model = self._predict(decay)
        allowed = (decay > _DECAYS[0]) & (decay < _DECAYS[1])
        accepted = self._judge(model, self.s0, np.where(allowed, 0, -np.inf))
        self.decay = np.where(accepted, decay, self.decay)
        _take(self.sticks, sticks, accepted)
        return accepted

    def _move_axis(self, k: int, width: np.ndarray) -> np.ndarray:
        jump = width * self.rng.standard_normal(self.axes[k].shape, np.float32)
        axis = sphere.unit((self.axes[k] + jump).T).T
        squares = (self.directions @ axis) ** 2
        stick = np.exp(-self.decay * squares)
        accepted = self._judge(
            self.model + self.fractions[k] * (stick - self.sticks[k]), self.s0, 0
        )
        self.axes[k] = np.where(accepted, axis, self.axes[k])
        _take(self.squares[k], squares, accepted)
        _take(self.sticks[k], stick, accepted)
        return accepted

    def _move_fraction(self, k: int, width: np.ndarray) -> np.ndarray:
        """Steps are in log f, where the prior 1/f is flat and the first stick's flat prior is f."""
        factor = self._factor(width)
        fraction = self.fractions[k] * factor
        change = fraction - self.fractions[k]
        allowed = (fraction > _SMALLEST_FRACTION) & (self.fractions.sum(0) + change < 1)
        model = self.model + change * (self.sticks[k] - np.exp(-self.decay))
        prior = np.where(allowed, 0 if k else np.log(factor), -np.inf)
        accepted = self._judge(model, self.s0, prior)
        self.fractions[k] = np.where(accepted, fraction, self.fractions[k])
        return accepted

    def _factor(self, width: np.ndarray) -> np.ndarray:
        return np.exp(width * self.rng.standard_normal(len(width), np.float32))

    def _predict(self, decay: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sticks = np.exp(-decay * self.squares)
        ball = (1 - self.fractions.sum(0)) * np.exp(-decay)
        return sticks, ball + np.einsum("kv,knv->nv", self.fractions, sticks)

    def _energy(self, model: np.ndarray, s0: np.ndarray) -> np.ndarray:
        residual = s0 * model
        residual -= self.signal
        squares = np.einsum("nv,nv->v", residual, residual) + ((s0 - self.references) ** 2).sum(0)
        return (len(residual) + len(self.references)) / 2 * np.log(squares + 1e-12)

    def _judge(self, model: np.ndarray, s0: np.ndarray, log_prior: np.ndarray | int) -> np.ndarray:
        """Accept or refuse a proposal in each voxel, and keep the accepted predictions."""
        energy = self._energy(model, s0)
        luck = self.rng.standard_exponential(len(energy), np.float32)
        accepted = energy - self.energy - log_prior < luck
        self.energy = np.where(accepted, energy, self.energy)
        _take(self.model, model, accepted)
        return accepted


def _take(state: np.ndarray, proposal: np.ndarray, accepted: np.ndarray) -> None:
    """Copy accepted voxels bit by bit, which is many times faster than a masked copy."""
    changed = state.view(np.int32) ^ proposal.view(np.int32)
    changed &= -accepted.astype(np.int32)
    np.bitwise_xor(state.view(np.int32), changed, out=state.view(np.int32))
