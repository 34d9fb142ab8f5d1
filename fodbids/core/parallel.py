"""Spread chunks of work over threads, with results that do not depend on the thread count."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """The loaded thread pools. Finding them takes milliseconds, and only an import adds one."""
    return ThreadpoolController()


@dataclass(frozen=True)
class Workers:
    """A CPU budget, and optionally a function told the share of a step that is done."""

    threads: int = 1
    progress: Callable[[float], None] | None = None

    def map(self, work: Callable[[slice], T], count: int, chunk: int = 2048) -> list[T]:
        """Call `work` on consecutive slices of `range(count)` and return its results in order.

        `work` should spend its time in BLAS or in `numba.njit(nogil=True)` code. BLAS is held
        to one thread meanwhile, so the budget is kept and sums are always taken in one order.
        """
        parts = [slice(start, min(start + chunk, count)) for start in range(0, count, chunk)]
        results = []
        alone = self.threads == 1 or len(parts) == 1
        with _libraries(len(sys.modules)).limit(limits=1), ThreadPoolExecutor(self.threads) as pool:
            for result in map(work, parts) if alone else pool.map(work, parts):
                results.append(result)
                if self.progress:
                    self.progress(len(results) / len(parts))
        return results

    def together(self, first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
        """The results of two calls, which run side by side if there are threads to spare."""
        if self.threads == 1:
            return first(), second()
        with ThreadPoolExecutor(1) as pool:
            pending = pool.submit(second)
            return first(), pending.result()

    def ahead(self, items: Iterator[T]) -> Iterator[T]:
        """Yield the items. With threads to spare, the next is made while this one is in use."""
        if self.threads == 1:
            yield from items
            return
        with ThreadPoolExecutor(1) as pool:
            pending = pool.submit(next, items, None)
            while (item := pending.result()) is not None:
                pending = pool.submit(next, items, None)
                yield item

    def part(self, index: int, count: int) -> "Workers":
        """The same budget for one of `count` equal steps, reporting progress over them all."""
        report = self.progress
        return Workers(self.threads, report and (lambda done: report((index + done) / count)))

    def share(self, work: Callable[[slice], T], count: int) -> list[T]:
        """Like `map` with one slice for each thread, for a short step that reports no progress."""
        if self.threads == 1:
            return [work(slice(0, count))]
        return Workers(self.threads).map(work, count, max(-(-count // self.threads), 1))


ONE_THREAD = Workers()
