"""Directions on the sphere. An axis and its opposite are the same fibre."""

import numpy as np


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Of vectors along the last axis; several times as fast as `np.linalg.norm`."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale (..., 3) vectors to length one. Null vectors stay null."""
    return vectors / np.maximum(lengths(vectors), 1e-30)[..., None]


def hemisphere(count: int) -> np.ndarray:
    """(count, 3) evenly spread axes with z > 0, on a Fibonacci spiral."""
    step = np.arange(count) + 0.5
    z, azimuth = 1 - step / count, np.pi * (1 + np.sqrt(5)) * step
    radius = np.sqrt(1 - z**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def axis_angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Degrees (0 to 90) between (..., 3) axes of any length; 90 if either is null."""
    cosine = np.abs((unit(first) * unit(second)).sum(-1))
    return np.degrees(np.arccos(np.minimum(cosine, 1)))


def spread_subset(axes: np.ndarray, count: int, first: int = 0) -> np.ndarray:
    """Indices of `count` of the (N, 3) unit axes, each as far as possible from those before."""
    chosen = [first]
    nearest = np.abs(axes @ axes[first])
    for _ in range(count - 1):
        nearest[chosen[-1]] = np.inf
        chosen.append(int(nearest.argmin()))
        nearest = np.maximum(nearest, np.abs(axes @ axes[chosen[-1]]))
    return np.array(chosen)
