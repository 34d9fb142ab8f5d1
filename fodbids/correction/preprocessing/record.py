"""What a correction did, as QC facts and as a table of confounds."""

from typing import Any

import numpy as np

from fodbids.correction.series import Correction

_HEAD_RADIUS = 50.0  # mm, at which rotations count as displacement (Power et al., 2012)
_MUCH_MOTION = 2.0  # mean framewise displacement, mm
_NEARLY = 0.9  # the estimate of a jump may fall a little short of it
_MANY_SLICES = 5.0  # per cent

CONFOUNDS = {
    "bval": ("The volume's b-value", "s/mm^2"),
    **{
        f"trans_{axis}": (
            f"Shift of the head's centre along world {axis} since the first b=0",
            "mm",
        )
        for axis in "xyz"
    },
    **{
        f"rot_{axis}": (f"World {axis} of the head's rotation vector since the first b=0", "rad")
        for axis in "xyz"
    },
    "framewise_displacement": ("Summed change of the six above, rotations at 50 mm", "mm"),
    "eddy_shift": ("RMS displacement of the brain by eddy currents", "mm"),
    "gain": ("The factor that the volume was divided by", None),
    "replaced_slices": ("Slices that had lost signal and were predicted", None),
    "out_of_view_voxels": ("Brain voxels that lay outside the image and were predicted", None),
}
"""The description and unit of each column."""


def confounds(done: Correction) -> dict[str, np.ndarray]:
    """The (N,) columns of `CONFOUNDS`."""
    steps = np.abs(np.diff(done.motion, axis=0))
    displacement = steps[:, :3].sum(1) + min(_HEAD_RADIUS, done.radius) * steps[:, 3:].sum(1)
    replaced = np.array([volume for volume, _ in done.replaced], int)
    columns = [
        done.gradients.bvals,
        *(done.motion.T.round(6) + 0.0),
        np.append(np.nan, displacement).round(6),
        done.eddy_shifts.round(6),
        done.gains.factors,
        np.bincount(replaced, minlength=len(done.motion)),
        done.unseen,
    ]
    return dict(zip(CONFOUNDS, columns, strict=True))


def facts(done: Correction) -> dict[str, Any]:
    """JSON-ready figures; those of a step that did not run are None."""
    displacement = confounds(done)["framewise_displacement"][1:]
    by_step: dict[str, dict[str, Any]] = {
        "motion": {
            "MeanFramewiseDisplacement": _round(displacement.mean()),
            "MaxFramewiseDisplacement": _round(displacement.max()),
            "MaxTranslation": _round(np.linalg.norm(done.motion[:, :3], axis=1).max()),
            "MaxRotation": _round(np.degrees(np.linalg.norm(done.motion[:, 3:], axis=1).max())),
        },
        "eddy": {
            "MaxEddyShift": _round(done.eddy_shifts.max()),
            "PhaseEncodingAxis": "ijk"[done.eddy_axis or 0],
        },
        "outliers": {
            "ReplacedSlices": len(done.replaced),
            "ReplacedSlicesPercent": _round(100 * len(done.replaced) / done.slices),
            "Replaced": [list(pair) for pair in done.replaced],
            "SliceAxis": done.slice_axis,
        },
        "drift": {
            "SignalDrift": _round(100 * done.gains.drift),
            "GainSteps": [[volume, _round(100 * size)] for volume, size in done.gains.steps],
        },
    }
    result: dict[str, Any] = {"Steps": done.steps, "OutOfViewVoxels": int(done.unseen.sum())}
    for step, figures in by_step.items():
        result |= figures if step in done.steps else dict.fromkeys(figures)
    return result


def jumps(done: Correction, affine: np.ndarray) -> list[int] | None:
    """The volumes before which the head moved by a voxel or more; None if that is not known."""
    voxel = np.cbrt(abs(np.linalg.det(affine)))
    found = confounds(done)["framewise_displacement"] >= _NEARLY * voxel
    return np.flatnonzero(found).tolist() if "motion" in done.steps else None


def concerns(found: dict[str, Any]) -> list[str]:
    """Warnings on artefacts so large that some will have outlasted the correction."""
    warnings = []
    if (displacement := found["MeanFramewiseDisplacement"] or 0) > _MUCH_MOTION:
        warnings.append(
            f"The head moved {displacement:.1f} mm between volumes on average. That was corrected, "
            "but movement within a volume cannot be; look at the corrected scan."
        )
    if (share := found["ReplacedSlicesPercent"] or 0) > _MANY_SLICES:
        warnings.append(
            f"{share:.0f}% of the slices had lost signal and were replaced by predictions, which "
            "hold no information of their own."
        )
    return warnings


def _round(value: float) -> float:
    return round(float(value), 3) + 0.0
