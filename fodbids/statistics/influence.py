"""The single subjects on whom a result may rest."""

import numpy as np

from fodbids.statistics.design import Design
from fodbids.statistics.linear import Estimates
from fodbids.statistics.variables import listed

_DRIVING = 1 / 3  # of an effect; in sound studies, one subject seldom makes a quarter of a finding
_FAR = 3  # standard deviations, in most tests
_LEAST_TESTS, _MOST_TESTS = 10, 2000
_MOST_NAMED = 3


def drivers(design: Design, found: Estimates, tests: np.ndarray, notable: np.ndarray) -> list[str]:
    """A sentence on each subject who makes much of an effect that is `notable`, (tests, Q)."""
    share = found.share[tests]
    driven = notable & (share > _DRIVING)
    who = found.driver[tests][driven]
    subjects, counts = np.unique(who, return_counts=True)
    return [
        f"{design.subjects[subject]} drives {(who == subject).sum():,} of the {notable.sum():,} "
        "strongest results: without this one subject, their effect is "
        f"{min(100 * np.median(share[driven][who == subject]), 100):.0f} % smaller. Check the scan."
        for subject in subjects[np.argsort(-counts)[:_MOST_NAMED]]
    ]


def strays(design: Design, found: Estimates) -> list[str]:
    """A sentence on those who lie far from the others in most of their tests."""
    tests = np.flatnonzero(np.isfinite(found.f))
    tests = tests[:: len(tests) // _MOST_TESTS + 1]
    distance = np.abs(found.residuals[tests]) * np.sqrt(found.freedom[tests, None])
    count = np.isfinite(distance).sum(0)
    far = ((distance > _FAR).sum(0) > count / 2) & (count >= _LEAST_TESTS)
    who = listed([design.subjects[subject] for subject in np.flatnonzero(far)])
    text = (
        f"Over {_FAR} standard deviations from the others in most tests: {who}. Such a scan can "
        "hide a finding, or make one; check it."
    )
    return [text] if who else []
