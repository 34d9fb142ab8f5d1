"""Turn a study's scans into labelled data: fODF labels, aligned rescans, a split by subject."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fodbids.core.calibration import Calibration, calibrate
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan, unmask
from fodbids.core.tensor import fit_tensors
from fodbids.errors import InputError
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.networks.design import SHELL_TOLERANCE
from fodbids.estimators.registry import MODELS
from fodbids.estimators.support import given_to
from fodbids.spaces import affine as registration

_BLOCK = 12


@dataclass(frozen=True, eq=False)
class Recording:
    """A named scan with all its shells, and the one that single-shell models are given."""

    name: str
    scan: Scan
    shell: int

    @property
    def single(self) -> Scan:
        """The scan with that shell alone."""
        return self.scan.take(np.isin(self.scan.gradients.shells, (0, self.shell)))

    def at_shell(self, bvalue: int) -> "Recording":
        """The recording with its shell nearest to `bvalue` chosen."""
        if not self.scan.gradients.shelled:
            raise InputError(f"{self.name}: has no shells, and this network needs one")
        shells = self.scan.gradients.weighted_shells
        nearest = min(shells, key=lambda shell: abs(shell - bvalue))
        if abs(nearest - bvalue) > SHELL_TOLERANCE * bvalue:
            raise InputError(
                f"{self.name}: has no shell near b={bvalue}, only b={list(shells)}; "
                "choose a shell that all scans have with --shell, or leave this scan out"
            )
        return replace(self, shell=nearest)


@dataclass(frozen=True, eq=False)
class Labelled:
    """A recording with labels for its V voxels.

    Attributes
    ----------
    sh : (V, 45) fODFs, fitted by the model that `method` names.
    white : (V,) True in white matter.
    rescan : another scan of the subject on these voxels, zero where it does not reach.
    """

    subject: str
    recording: Recording
    calibration: Calibration
    method: str
    sh: np.ndarray
    white: np.ndarray
    rescan: Recording | None


def label_subject(
    subject: str,
    recordings: Sequence[Recording],
    *,
    method: str,
    rescans: bool,
    voxels: int,
    seed: int,
    workers: Workers,
) -> list[Labelled]:
    """Label about `voxels` voxels of each recording and, with `rescans`, pair it with the next.

    `method` is `csd` of the single shell, `msmt` of all, or `auto` for `msmt` given several.
    """
    labelled = []
    for index, whole in enumerate(recordings):
        several = len(whole.scan.gradients.weighted_shells) > 1
        model = method if method != "auto" else "msmt" if several else "csd"
        calibration = calibrate(whole.scan)
        part = replace(whole, scan=_some_blocks(whole.scan, voxels, np.random.default_rng(seed)))
        scan = given_to(model, part.scan, part.shell)
        sh = MODELS[model].load()(scan, calibration, FitOptions(workers, seed)).sh
        white = _white_matter(part.single, sh)
        if not white.any():
            raise InputError(f"{whole.name}: has no anisotropic tissue to learn from")
        rescan = None
        if rescans and len(recordings) > 1:
            other = recordings[(index + 1) % len(recordings)]
            rescan = replace(other, scan=align(whole.single, other.single, part.scan.mask))
        labelled.append(Labelled(subject, part, calibration, model, sh, white, rescan))
    return labelled


def align(fixed: Scan, moving: Scan, mask: np.ndarray) -> Scan:
    """`moving`, rigidly registered to `fixed`, at the voxels of `mask`, with its table turned."""
    transform = registration.register(
        _contrasts(fixed), fixed.affine, _contrasts(moving), moving.affine
    )

    def resampled(volume: np.ndarray) -> np.ndarray:
        return registration.resample(volume, moving.affine, transform, mask, fixed.affine)

    covered = resampled(moving.mask.astype(np.float32)) > 0.9
    signal = resampled(unmask(moving.signal, moving.mask)) * covered[:, None]
    directions = moving.gradients.directions @ transform[:3, :3]
    return Scan(signal, mask, fixed.affine, replace(moving.gradients, directions=directions))


def hold_out(subjects: Iterable[str], share: float, seed: int) -> set[str]:
    """A random share of the subjects: one at least, and never all."""
    names = sorted(set(subjects))
    if len(names) < 2:
        raise InputError(
            "there are too few subjects: those that judge a network must not also train it"
        )
    count = min(max(round(share * len(names)), 1), len(names) - 1)
    return {names[index] for index in np.random.default_rng(seed).permutation(len(names))[:count]}


def _contrasts(scan: Scan) -> np.ndarray:
    """The b=0 image, and the signal's spread over directions, which shows the tracts."""
    spread = scan.signal[:, ~scan.gradients.is_b0].std(1)
    return unmask(np.column_stack([scan.b0, spread]), scan.mask)


def _white_matter(scan: Scan, sh: np.ndarray) -> np.ndarray:
    """Voxels with a good part of the scan's highest anisotropy (FA 0.2 in adults) and fibres."""
    fa, density = fit_tensors(scan.signal, scan.gradients).fa, sh[:, 0]
    return (fa > 0.25 * np.percentile(fa, 99)) & (
        density > 0.25 * np.percentile(density.clip(0), 95)
    )


def _some_blocks(scan: Scan, voxels: int, rng: np.random.Generator) -> Scan:
    """Random cubes of a scan with about so many voxels in all, so that neighbours stay."""
    if len(scan.signal) <= voxels:
        return scan
    blocks = np.ravel_multi_index(tuple(np.argwhere(scan.mask).T // _BLOCK), scan.mask.shape)
    names, sizes = np.unique(blocks, return_counts=True)
    order = rng.permutation(len(names))
    kept = np.isin(blocks, names[order[: np.searchsorted(sizes[order].cumsum(), voxels) + 1]])
    return replace(scan, signal=scan.signal[kept], mask=unmask(kept, scan.mask))
