"""Volumes whose brightness contradicts their table, and steps in gain.

A volume's level is its typical value in tissue. In logarithms it is the sum of a term for its
shell, a smooth term for its direction, and the gain at the time. What is left marks an odd volume.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fodbids.core import harmonics
from fodbids.core.scan import Gradients
from fodbids.core.sphere import unit
from fodbids.errors import InputError

_MIN_VOXELS = 30
_DARK, _BRIGHT = np.log(0.65), np.log(1.45)
_STEP = np.log(1.15)
_SPREAD = 1.2
_SCATTER = 0.08
"""Levels that the model explains no better than this cannot show an odd volume."""
_REORDER = "Check that the .bval and .bvec files belong to this image and follow its order"


@dataclass(frozen=True, eq=False)
class _Fit:
    """Logarithmic terms of N levels. `steps` gives the size of each by the volume it starts at."""

    odd: np.ndarray
    gain: np.ndarray
    steps: dict[int, float]
    scatter: float


def listing(numbers: np.ndarray) -> str:
    """Ascending numbers for a message, with three or more in a row given as a range."""
    rows = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    words = [f"{row[0]} to {row[-1]}" if len(row) > 2 else ", ".join(map(str, row)) for row in rows]
    return ", ".join(words[:12]) + " and others" * (len(words) > 12)


def odd_volumes(
    sample: np.ndarray, gradients: Gradients, numbers: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The `numbers` of the volumes to leave out, and warnings that say why.

    `sample` holds (V, N) values from the tissue of one run. Raises `InputError` if the image as
    a whole contradicts its table.
    """
    if _too_small(sample, gradients) or gradients.is_b0.all():
        return numbers[:0], []
    levels, is_b0 = _levels(sample, gradients), gradients.is_b0
    false = _false_references(sample, levels, gradients, numbers)
    fit = _fit(levels[~false], gradients.take(~false))
    odd, gain = np.zeros((2, len(levels)))
    odd[~false], gain[~false] = fit.odd, fit.gain
    sound = is_b0 & ~false
    if sound.sum() == 2 and np.ptp((levels - gain)[sound]) > np.log(1.8):
        raise InputError(
            f"the b=0 volumes {listing(numbers[sound])} (from 0) differ "
            f"{np.exp(np.ptp(levels[sound])):.1f} times in brightness, and either may be the odd "
            "one, such as a computed map. Remove it from the image and the table"
        )
    if sound.sum() < 3:
        odd[is_b0] = 0
    _check_decay(levels - gain - odd, gradients, sound, fit.scatter)
    if fit.scatter > _SCATTER:
        odd[:], gain[:] = 0, 0
    # A dark stretch with no true reference and no anatomy is lost signal, not another gain.
    usual = gain[sound].min() if sound.any() else gain.max()
    dim = ~is_b0 & (gain < usual + np.log(0.6))
    if dim.any() and (rest := ~is_b0 & ~dim).any():
        images = np.array([sample[:, group].mean(1) for group in (dim, rest)])
        first, second = unit(images - images.mean(1, keepdims=True))
        odd[dim & (first @ second < 0.3)] = -np.inf
    dark, bright = odd < _DARK, odd > _BRIGHT
    lowest = np.median(levels[gradients.shells == gradients.weighted_shells[0]])
    if false.any() and (swapped := ~is_b0 & bright & (levels > lowest + np.log(1.25))).any():
        raise InputError(
            f"volume(s) {listing(numbers[false])} (from 0) are listed as b=0 but are dark, while "
            f"{listing(numbers[swapped])} look like b=0. {_REORDER}"
        )
    if (count := (dark | bright).sum()) > max(3, len(levels) / (4 if not bright.any() else 10)):
        raise InputError(
            f"{count} volumes ({listing(numbers[dark | bright])}, from 0) are far darker or "
            f"brighter than their b-values allow. {_REORDER}"
        )
    reasons = (
        (false, "are listed as b=0 but are no brighter than diffusion-weighted volumes"),
        (dark, "are much darker than their b-value allows, as if empty or wrongly listed"),
        (bright, "are much brighter than their b-value allows, as if wrongly listed"),
    )
    return numbers[false | dark | bright], [
        f"Volume(s) {listing(numbers[found])} (from 0) {reason}. They were left out."
        for found, reason in reasons
        if found.any()
    ]


def gain_warnings(sample: np.ndarray, gradients: Gradients, numbers: np.ndarray) -> list[str]:
    """Warnings about a gain that changes during a scan, given (V, N) values from its tissue."""
    if _too_small(sample, gradients):
        return []
    levels = _levels(sample, gradients)
    fit, references = _fit(levels, gradients), levels[gradients.is_b0]
    if fit.scatter > _SCATTER:
        return [
            f"The volumes' brightness scatters by {fit.scatter:.0%} about what their b-values and "
            f"directions explain. {_REORDER}."
        ]
    findings = [
        f"from volume {numbers[start]} (from 0) on, it is {np.exp(size):.2f} times as high"
        for start, size in sorted(fit.steps.items())
        if abs(size) > max(_STEP, 4 * fit.scatter)
    ]
    if np.ptp(references) > np.log(_SPREAD):
        low = references < (references.min() + references.max()) / 2
        darker, brighter = (listing(numbers[gradients.is_b0][group]) for group in (low, ~low))
        ratio = np.exp(references[~low].mean() - references[low].mean())
        findings.append(
            f"the b=0 volumes fall into two levels, with {brighter} being {ratio:.2f} times as "
            f"bright as {darker}"
        )
    if not findings:
        return []
    return [
        f"The gain changes during the scan: {'; '.join(findings)}. The fit takes that for "
        "anisotropy or diffusion. Scale the series that were joined to one gain, or let fodbids "
        "correct the raw scan."
    ]


def _too_small(sample: np.ndarray, gradients: Gradients) -> bool:
    """A grid reaches b-values at which a few voxels show only noise, or their one bundle."""
    return len(sample) < _MIN_VOXELS * (1 if gradients.shelled else 10)


def _levels(sample: np.ndarray, gradients: Gradients) -> np.ndarray:
    """(N,) logarithmic levels, from the half of the tissue that depends least on direction.

    Fluid is left out, since flow dims it.
    """
    sample = sample[:: len(sample) // 4000 + 1]
    weighted = sample[:, ~gradients.is_b0].mean(1)
    tissue = sample[weighted >= np.percentile(weighted, 40)].astype(float)
    logs = np.log(np.maximum(tissue, max(1e-4 * tissue.mean(), 1e-300)))
    typical = np.zeros_like(logs)
    for b in np.unique(gradients.shells):
        member = gradients.shells == b
        offsets = gradients.offsets[member, None] - gradients.offsets[member].mean()
        decay = logs[:, member] @ offsets @ np.linalg.pinv(offsets)
        typical[:, member] = decay + np.median(logs[:, member] - decay, axis=1, keepdims=True)
    changes = logs - typical
    spread = np.abs(changes - np.median(changes, axis=0)).mean(1)
    even = spread <= np.median(spread)
    return np.median(changes[even], axis=0) + np.median(typical[even], axis=0)


def _false_references(
    sample: np.ndarray, levels: np.ndarray, gradients: Gradients, numbers: np.ndarray
) -> np.ndarray:
    """(N,) True on b=0 volumes that do not stand out from the lowest shell as another does.

    Each is compared with the darker of that shell's stretches before and after it, one of which
    shares its gain. One that has the contrast of the best is a reference at any gain.
    """
    false = np.zeros(len(levels), bool)
    references = np.flatnonzero(gradients.is_b0)
    if not len(references):
        return false
    shells = gradients.weighted_shells
    b = next((b for b in shells if b >= 400), shells[-1])
    shell = np.flatnonzero(gradients.shells == b)
    leads = np.zeros(len(references))
    for index, volume in enumerate(references):
        sides = shell[shell < volume][-7:], shell[shell > volume][:7]
        leads[index] = levels[volume] - min(np.median(levels[side]) for side in sides if len(side))
    if leads.max() < np.log(1.03):
        brightest = np.sort(numbers[np.argsort(-levels)[: len(references)]])
        raise InputError(
            f"the b=0 volumes are no brighter than those at b={b}; the brightest are "
            f"{listing(brightest)} (from 0). If the image is a magnitude, not a phase or a "
            f"normalised signal, it contradicts its table. {_REORDER}"
        )
    images = unit(np.column_stack([sample[:, references], sample[:, shell].mean(1)]).T)
    *unlike, weighted = np.linalg.norm(images - images[leads.argmax()], axis=1)
    dim = leads < min(np.log(1.25), leads.max() / 3)
    false[references] = dim & (np.array(unlike) >= 0.4 * weighted)
    return false


def _check_decay(
    levels: np.ndarray, gradients: Gradients, sound: np.ndarray, scatter: float
) -> None:
    """Refuse shells that are brighter than a lower one, or are mixtures as bright as it."""
    shells = {b: levels[gradients.shells == b] for b in gradients.weighted_shells}
    medians = {b: np.median(shell) for b, shell in shells.items() if len(shell) >= 6}
    allowed = np.log(1.05 if scatter < _SCATTER else 0.9)
    # Without a reference of its own, a higher shell may simply have been given more gain.
    last = np.flatnonzero(sound).max(initial=-1)
    # The upper bands of a grid may all lie on the noise floor, so each is held to the lowest.
    pairs = pairwise(medians) if gradients.shelled else [(min(medians), b) for b in medians]
    for low, high in pairs:
        own = np.flatnonzero(gradients.shells == high)
        if high >= max(1.4 * low, low + 300) and medians[high] - medians[low] > allowed:
            hint = ", and that the shells share one gain" * bool(own[0] > last)
            raise InputError(
                f"the volumes listed at b={high} are no darker than those at b={low}. "
                f"{_REORDER}{hint}"
            )


def _fit(levels: np.ndarray, gradients: Gradients) -> _Fit:
    """Add single odd volumes and steps to the model, the most telling first, while they matter."""
    count = len(levels)
    design = _design(gradients)
    basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
    basis = basis[:, sizes > 1e-6 * sizes[0]]
    starts = np.arange(2, count - 1)
    terms = np.hstack([np.eye(count), np.arange(count)[:, None] >= starts])
    free, left = terms - basis @ (basis.T @ terms), levels - basis @ (basis.T @ levels)
    # A reference that leads a shell of its own could be odd, but more likely starts a new series.
    favour = np.r_[np.ones(count), np.where(gradients.is_b0[starts], 1.001, 0.999)]
    chosen: list[int] = []
    while len(chosen) < (count - basis.shape[1]) // 3:
        norms = np.einsum("ij,ij->j", free, free)
        effects = np.divide(left @ free, norms, out=np.zeros_like(norms), where=norms > 0.05)
        best = int(np.argmax(effects**2 * norms * favour))
        if abs(effects[best]) < _STEP / 2:
            break
        chosen.append(best)
        left = left - effects[best] * free[:, best]
        free = free - np.outer(free[:, best], free[:, best] @ free / norms[best])
    sizes = np.zeros(terms.shape[1])
    solution = np.linalg.lstsq(np.hstack([basis, terms[:, chosen]]), levels, rcond=None)[0]
    sizes[chosen] = solution[basis.shape[1] :]
    steps = {int(start): size for start, size in zip(starts, sizes[count:], strict=True) if size}
    scatter = np.sqrt(left @ left / max(count - basis.shape[1] - len(chosen), 1))
    odd, unexplained = sizes[:count], np.abs(left + sizes[:count])
    for b in gradients.weighted_shells:
        member = gradients.shells == b
        odd[member] *= np.abs(odd[member]) > 6 * np.percentile(unexplained[member], 60)
    return _Fit(odd, terms[:, count:] @ sizes[count:], steps, float(scatter))


def _design(gradients: Gradients) -> np.ndarray:
    """(N, K) terms for b-value and direction. Small shells share one shape, scaled by b."""
    shape = np.zeros((len(gradients.bvals), 5))
    weighted = ~gradients.is_b0
    shape[weighted] = harmonics.basis(gradients.directions[weighted], 2)[:, 1:]
    columns = [shape * (gradients.bvals / gradients.bvals.max())[:, None]]
    for b in np.unique(gradients.shells):
        member = (gradients.shells == b)[:, None]
        columns += [member, member * shape] if b and member.sum() >= 20 else [member]
        columns += [member * gradients.offsets[:, None] ** [1, 2]]
    return np.hstack(columns)
