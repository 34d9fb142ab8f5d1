"""Turn values into RGB, from 0 to 1."""

import numpy as np

from fodbids.core.sphere import lengths, unit

HEAT = ((30, 40, 120), (30, 130, 160), (90, 190, 110), (245, 215, 60), (235, 80, 50))
SIGNED = ((70, 170, 255), (25, 70, 150), (0, 0, 0), (160, 50, 30), (255, 170, 60))
_OUTLINE = (1.0, 0.45, 0.1)


def ceiling(values: np.ndarray, percentile: float = 99) -> float:
    """A value to show at full brightness, unmoved by zeros and by a few extreme values."""
    positive = values[values > 0]
    return float(np.percentile(positive, percentile)) if len(positive) else 1.0


def grey(values: np.ndarray, top: float) -> np.ndarray:
    """Black at zero and white at `top`."""
    return np.clip(values / top, 0, 1)[..., None].repeat(3, -1)


def direction(vectors: np.ndarray, top: float) -> np.ndarray:
    """Red, green and blue for world x, y and z, as bright as the vectors are long."""
    return np.abs(unit(vectors)) * np.minimum(lengths(vectors) / top, 1)[..., None] ** 0.8


def heat(values: np.ndarray, top: float) -> np.ndarray:
    """The `HEAT` colours from zero to `top`; black where the value is zero."""
    return _ramp(values, 0, top, HEAT) * (values > 0)[..., None]


def signed(values: np.ndarray, top: float) -> np.ndarray:
    """The `SIGNED` colours from `-top` to `top`."""
    return _ramp(values, -top, top, SIGNED)


def regions(labels: np.ndarray) -> np.ndarray:
    """A colour for each label, unlike those of the numbers next to it; black for 0."""
    labels = labels[..., None].astype(float)
    hues = 0.55 + 0.45 * np.cos(2 * np.pi * (labels * 0.381966 + [0, 1 / 3, 2 / 3]))
    return hues * (1 - 0.35 * (labels * 0.2887 % 1)) * (labels > 0)


def outlined(rgb: np.ndarray, region: np.ndarray, zoom: int = 3) -> np.ndarray:
    """An enlarged picture with the edge of a boolean region drawn on it."""
    rgb, region = (image.repeat(zoom, 0).repeat(zoom, 1) for image in (rgb, region))
    around = np.pad(region, 1)
    interior = around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:]
    rgb[region & ~interior] = _OUTLINE
    return rgb


def _ramp(values: np.ndarray, low: float, high: float, colours: tuple) -> np.ndarray:
    stops = np.linspace(low, high, len(colours))
    return np.stack([np.interp(values, stops, part) for part in np.transpose(colours) / 255], -1)
