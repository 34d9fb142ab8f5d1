"""Sixteen float32 numbers that a kernel treats as one, which numba does not offer.

Arithmetic, comparisons, `sqrt`, `min` and `max` work on each lane, and take plain numbers too.
`where` and `some` stand in for `if`, so that one function can serve both lanes and numbers.
LLVM splits the lanes over whatever registers the processor has.
"""

from fodbids.kernels.lanes.arithmetic import COUNT, Lanes, some, total, where
from fodbids.kernels.lanes.memory import by_row, load, store, transpose

__all__ = ["COUNT", "Lanes", "by_row", "load", "some", "store", "total", "transpose", "where"]
