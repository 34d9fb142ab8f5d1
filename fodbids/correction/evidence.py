"""Whether an estimate helped all over the head.

An estimate with few numbers always suits the whole image that it was fitted to. A true one also
suits each part of the head by itself, while one that followed an outline, a bundle or an artefact
helps where that lies and harms elsewhere.
"""

import numpy as np

_HALVINGS = 4
_STANDARD_ERRORS = 2.5


def regions(points: np.ndarray) -> list[np.ndarray]:
    """The indices of (P, 3) points in each of 16 compact regions of equal count, or of fewer."""
    parts = [np.arange(len(points))]
    for _ in range(_HALVINGS):
        if len(parts[-1]) < 2:
            break
        ranked = (own[np.argsort(points[own, points[own].var(0).argmax()])] for own in parts)
        parts = [half for own in ranked for half in np.array_split(own, 2)]
    return parts


def is_widespread(gains: np.ndarray) -> bool:
    """Whether the regions' gains are above zero by clearly more than they scatter."""
    return len(gains) > 1 and bool(
        np.mean(gains) > _STANDARD_ERRORS * np.std(gains, ddof=1) / np.sqrt(len(gains))
    )
