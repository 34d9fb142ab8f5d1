"""What the experiments run on, and phantoms to stand in for the papers' data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fodbids.core.scan import Scan
from fodbids.simulation.karimi_phantom import random_bundles, random_table
from fodbids.training.cohort import Labelled, Recording, hold_out


@dataclass(frozen=True, eq=False)
class Truth:
    """A single-shell scan, its (V, K, 3) true peaks and, if known, its bundles' (V,) `ends`."""

    scan: Scan
    peaks: np.ndarray
    ends: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Study:
    """Labelled scans; no subject is in two of the parts."""

    training: Sequence[Labelled]
    validation: Sequence[Labelled]
    test: Sequence[Labelled]

    @staticmethod
    def split(scans: Sequence[Labelled], seed: int) -> "Study":
        """Test on a third of the subjects, and validate on an eighth of the rest."""
        subjects = {scan.subject for scan in scans}
        test = hold_out(subjects, 1 / 3, seed)
        validation = hold_out(subjects - test, 1 / 8, seed)
        parts = (subjects - test - validation, validation, test)
        return Study(*([scan for scan in scans if scan.subject in part] for part in parts))

    def by_subject(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Average one value per test scan into one per test subject."""
        index = np.unique([scan.subject for scan in self.test], return_inverse=True)[1]
        return np.bincount(index, values) / np.bincount(index)


def hardi_phantom(size: int, seed: int) -> Truth:
    """64 directions at b=3000 and SNR 30."""
    rng = np.random.default_rng([seed, 0])
    bundles = random_bundles(rng, size)
    return Truth(
        bundles.scan(random_table(rng, [(3000, 64)]), 30, rng), bundles.peaks, bundles.ends
    )


def karimi_subjects(count: int, size: int, seed: int) -> Iterator[tuple[str, list[Recording]]]:
    """Phantoms scanned once with the shells of the developing Human Connectome Project."""
    for number in range(count):
        rng = np.random.default_rng([seed, 1, number])
        table = random_table(rng, [(400, 64), (1000, 88), (2600, 128)])
        scan = random_bundles(rng, size).scan(table, 20, rng)
        yield str(number), [Recording(f"phantom {number}", scan, 1000)]


def yao_subjects(count: int, size: int, seed: int) -> Iterator[tuple[str, list[Recording]]]:
    """Phantoms scanned twice at b=2000, on scanners with their own 90 directions and noise."""
    for number in range(count):
        rng = np.random.default_rng([seed, 2, number])
        bundles = random_bundles(rng, size)
        scans = [bundles.scan(random_table(rng, [(2000, 90)], 9), snr, rng) for snr in (20, 15)]
        yield str(number), [Recording(f"phantom {number}", scan, 2000) for scan in scans]
