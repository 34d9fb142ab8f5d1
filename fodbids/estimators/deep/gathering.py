"""The compiled sums behind `Neighbours`, whose methods say what each is for.

Values are float32, with a row for each voxel. `rows` is the flattened grid of row numbers,
`places` are the voxels asked for, and `steps` with their `weights` are a stencil.
"""

import numpy as np

from fodbids.kernels import inner, njit
from fodbids.kernels.lanes import COUNT, Lanes, by_row, load, store, total

_TRACE = np.float32(1e-3)  # weight of the voxel itself, which stands in where it has no neighbours
_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@inner
def _look_up(
    rows: np.ndarray,
    place: int,
    steps: np.ndarray,
    weights: np.ndarray,
    found: np.ndarray,
    offered: np.ndarray,
) -> np.float32:
    """Fill in the neighbours' rows and weights, 0 for the absent, and return the weights' sum."""
    present = np.float32(0)
    for o in range(len(steps)):
        row = rows[np.uint64(place + steps[o])]
        found[o], offered[o] = max(row, 0), weights[o] if row >= 0 else np.float32(0)
        present += offered[o]
    return present


@inner
def _average(
    values: np.ndarray,
    own: int,
    trace: float,
    found: np.ndarray,
    weights: np.ndarray,
    present: float,
    out: np.ndarray,
    i: int,
) -> None:
    """Fill row `i` with the weighted mean of the rows found and of a `trace` of its `own`."""
    for column in range(0, values.shape[1], COUNT):
        first = trace * load(values, own, column)
        second: Lanes = 0.0
        for o in range(len(found) // 2):
            first += weights[2 * o] * load(values, found[2 * o], column)
            second += weights[2 * o + 1] * load(values, found[2 * o + 1], column)
        store(out, i, column, (first + second) * (1 / (present + trace)))


@inner
def _products(values: np.ndarray, own: int, found: np.ndarray, out: np.ndarray) -> None:
    """Fill in the dot products of one row with the rows found."""
    for o in range(len(found)):
        sums: Lanes = 0.0
        for column in range(0, values.shape[1], COUNT):
            sums += load(values, own, column) * load(values, found[o], column)
        out[o] = total(sums)


@_kernel
def coverage(
    rows: np.ndarray, places: np.ndarray, steps: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(B,) summed weights."""
    found, offered = np.empty(len(steps), np.uint32), np.empty(len(steps), np.float32)
    out = np.empty(len(places), np.float32)
    for i, place in enumerate(places):
        out[i] = _look_up(rows, place, steps, weights, found, offered)
    return out


@_kernel
def mean(
    values: np.ndarray, rows: np.ndarray, places: np.ndarray, steps: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(B, C) weighted means."""
    found, offered = np.empty(len(steps), np.uint32), np.empty(len(steps), np.float32)
    out = np.empty((len(places), values.shape[1]), np.float32)
    for i, place in enumerate(places):
        present = _look_up(rows, place, steps, weights, found, offered)
        _average(values, rows[place], _TRACE, found, offered, present, out, i)
    return out


@_kernel
def alike(
    values: np.ndarray,
    guide: np.ndarray,
    power: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """(B, C) means that favour a like `guide`, and (B, 2) their weight and the unlikeness."""
    found, offered = np.empty(len(steps), np.uint32), np.empty(len(steps), np.float32)
    products, powers = np.empty(len(steps), np.float32), np.empty(len(steps), np.float32)
    out = np.empty((len(places), values.shape[1]), np.float32)
    summary, trace = np.empty((len(places), 2), np.float32), _TRACE / np.float32(10)
    for i, place in enumerate(places):
        own, present = rows[place], _look_up(rows, place, steps, weights, found, offered)
        _products(guide, own, found, products)
        for o in range(len(found)):
            powers[o] = power[own] + power[found[o]]
        taken = unlike = np.float32(0)
        for o in range(len(found)):
            gap = (powers[o] - products[o] - products[o]) / (powers[o] + np.float32(1e-6))
            unlike += offered[o] * gap
            offered[o] /= np.square(np.float32(1) + np.float32(8) * gap)
            taken += offered[o]
        _average(values, own, trace, found, offered, taken, out, i)
        summary[i, 0], summary[i, 1] = (
            np.sqrt(taken + trace) - 1,
            3 * unlike / (present + trace) - 1,
        )
    return out, summary


@_kernel
def agreement(
    axes: np.ndarray, rows: np.ndarray, places: np.ndarray, steps: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(B,) means of the dot products and of their squares, by the squared weights."""
    found, offered = np.empty(len(steps), np.uint32), np.empty(len(steps), np.float32)
    cosines, squares = np.empty(len(steps), np.float32), np.square(weights)
    signed, squared = np.empty(len(places), np.float32), np.empty(len(places), np.float32)
    for i, place in enumerate(places):
        present = _look_up(rows, place, steps, squares, found, offered) + _TRACE
        _products(axes, rows[place], found, cosines)
        first = second = np.float32(0)
        for o in range(len(found)):
            first += offered[o] * cosines[o]
            second += offered[o] * cosines[o] * cosines[o]
        signed[i], squared[i] = first / present, second / present
    return signed, squared


@inner
def _four(values: np.ndarray, row: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    at = np.uint64(4 * row)
    return (
        values[at],
        values[at + np.uint64(1)],
        values[at + np.uint64(2)],
        values[at + np.uint64(3)],
    )


@_kernel
def along(
    values: np.ndarray, rows: np.ndarray, places: np.ndarray, steps: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(B, 64) means of (V, 64) values, with (O, 64) weights that opposite neighbours share."""
    out = np.empty((len(places), 4 * COUNT), np.float32)
    given, shares = by_row(values.reshape(-1, COUNT)), by_row(weights.reshape(-1, COUNT))
    for i, place in enumerate(places):
        a, b, c, d = _four(given, rows[place])
        a, b, c, d = _TRACE * a, _TRACE * b, _TRACE * c, _TRACE * d
        wa = wb = wc = wd = _TRACE
        for o in range(len(steps) // 2):
            ahead, behind = (
                rows[np.uint64(place + steps[2 * o])],
                rows[np.uint64(place - steps[2 * o])],
            )
            p, q = np.float32(ahead >= 0), np.float32(behind >= 0)
            u, v, w = (
                _four(given, max(ahead, 0)),
                _four(given, max(behind, 0)),
                _four(shares, 2 * o),
            )
            a, wa = a + w[0] * (p * u[0] + q * v[0]), wa + w[0] * (p + q)
            b, wb = b + w[1] * (p * u[1] + q * v[1]), wb + w[1] * (p + q)
            c, wc = c + w[2] * (p * u[2] + q * v[2]), wc + w[2] * (p + q)
            d, wd = d + w[3] * (p * u[3] + q * v[3]), wd + w[3] * (p + q)
        for n, average in enumerate((a / wa, b / wb, c / wc, d / wd)):
            store(out, i, n * COUNT, average)
    return out
