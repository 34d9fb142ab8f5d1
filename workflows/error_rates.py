"""How often a study with no effect has a finding, on real profiles whose labels are shuffled.

    python workflows/error_rates.py NODES.csv MEASURE [STUDIES [DESIGN...]]

A valid test finds something in 5 % of them, family-wise or by the false discovery rate, and 5 % of
its intervals miss. The table needs 40 subjects, with one scan each.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.group.measurements import Measurements
from fodbids.group.study.tables import read_tables
from fodbids.statistics.design import build_model
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.inference import ALPHA, infer
from fodbids.statistics.scales import at_scales
from fodbids.statistics.variables import Variable

PERMUTATIONS = 99  # few, which makes a single p coarse but leaves the error rate exact
STEP = 5  # of the nodes, which differ little from their neighbours


@dataclass
class Study:
    """(scans, places) `values` less their mean. Whole numbers among the `columns` name groups."""

    values: np.ndarray
    rng: np.random.Generator
    formula: str = "group + age + sex"
    test: str | None = None
    multiscale: bool = False
    columns: dict[str, np.ndarray] = field(init=False)

    def __post_init__(self) -> None:
        self.scan, self.spread = np.arange(len(self.values)), np.nanstd(self.values, 0)
        self.share = self.scan / len(self.scan)
        self.columns = {"subject": self.scan, "group": self.share < 0.5}
        self.columns |= {"age": self.noise(), "sex": self.rng.permutation(self.scan % 2)}

    def noise(self) -> np.ndarray:
        return self.rng.normal(size=len(self.scan))

    def add(self, shifts: np.ndarray) -> None:
        """In standard deviations."""
        self.values = self.values + np.outer(shifts, self.spread)


def plain(study: Study) -> None:
    """Two equal groups"""


def slope(study: Study) -> None:
    """The slope on a number"""
    study.test = "age"


def three(study: Study) -> None:
    """Three groups, one of which varies twice as much"""
    study.columns["group"] = study.scan % 3
    study.values[study.scan % 3 == 1] *= 2


def curved(study: Study) -> None:
    """Groups that differ in a covariate with a curved effect"""
    age = study.columns["age"] = np.where(study.share < 0.5, 0.5 + study.noise() / 2, study.noise())
    study.formula = "group + spline(age)"
    study.add(age - age**2 / 2)


def few(study: Study) -> None:
    """A fifth are patients"""
    study.columns["group"] = study.share < 0.2


def wide(study: Study) -> None:
    """A fifth are patients, who vary twice as much"""
    few(study)
    study.values[study.share < 0.2] *= 2


def local(study: Study) -> None:
    """The same in a twentieth of the places"""
    few(study)
    study.values[study.share < 0.2, : len(study.spread) // 20] *= 2


def gaps(study: Study) -> None:
    """Patients vary more, and most lack a quarter of the places"""
    study.values[study.share < 0.5] *= 1.5
    study.values[study.share < 0.35, : len(study.spread) // 4] = np.nan


def outlier(study: Study) -> None:
    """One of few patients is far off"""
    few(study)
    study.add(-6.0 * (study.scan == 0))


def sites(study: Study, site: np.ndarray | None = None) -> None:
    """Three sites with their own means, spreads and shares of patients"""
    site = study.columns["site"] = study.scan % 3 if site is None else site
    study.columns["group"] = study.share < np.array([0.5, 0.2, 0.8])[site]
    study.values[site == 0] *= 2
    study.add(study.noise()[site])


def families(study: Study) -> None:
    """Twins and single people, and a score that runs in families"""
    family = study.columns["family"] = np.where(study.share < 0.75, study.scan // 2, study.scan)
    study.values = 0.8 * study.rng.permutation(study.values)[family] + 0.6 * study.values
    study.columns["age"], study.test = 0.8 * study.noise()[family] + 0.6 * study.noise(), "age"


def both(study: Study) -> None:
    """Twins at three such sites"""
    family = study.columns["family"] = study.scan // 2
    study.values = 0.8 * study.rng.permutation(study.values)[family] + 0.6 * study.values
    sites(study, family % 3)


def paired(study: Study) -> None:
    """Paired sessions"""
    subject = study.scan // 2  # two people stand for one, with a level in common
    study.columns |= {"subject": subject, "session": study.scan % 2, "group": subject % 2}
    study.formula = "session"
    study.add(2 * study.noise()[subject])


def interaction(study: Study) -> None:
    """Group by session"""
    paired(study)
    study.formula, study.test = "group * session", "group:session"


def scales(study: Study) -> None:
    """Two equal groups, at several scales"""
    study.multiscale = True


DESIGNS = (plain, slope, three, curved, few, wide, local, gaps, outlier, sites, families)
DESIGNS += (both, paired, interaction, scales)


def errors(design: Callable[[Study], None], data: Measurements, seed: int) -> list[float]:
    """Whether there is a finding of either kind, and the share of intervals that miss."""
    rng, values = np.random.default_rng(seed), data.values[:, 0]
    design(study := Study(rng.permutation(values - np.nanmean(values, 0)), rng))
    columns, values, tests = study.columns, study.values, None
    visits = [(str(who), str(scan % 2)) for scan, who in enumerate(columns.pop("subject"))]
    variables = {
        name: Variable(1.0 * own, () if name == "age" else (*map(str, range(own.max() + 1)),))
        for name, own in columns.items()
    }
    blocks = [name if name in columns else None for name in ("site", "family")]
    model = build_model(parse_formula(study.formula, study.test, *blocks), variables, visits)
    if study.multiscale:
        values, tests = at_scales(values[:, None], data.profiles().values())
    found = infer(model, values, PERMUTATIONS, rng.integers(2**31), Workers(), scales=tests)
    whole, last = found.effects[0].columns, found.effects[-1].columns
    missed = (last["low"] * last["high"] > 0).sum() / np.isfinite(last["p"]).sum()
    return [(whole["p_fwe"] <= ALPHA).any(), (whole["p_fdr"] <= ALPHA).any(), missed]


if __name__ == "__main__":
    profiles = read_tables(sys.argv[1], None, sys.argv[2]).data
    profiles = replace(
        profiles, places=profiles.places[::STEP], values=profiles.values[..., ::STEP]
    )
    count = int(sys.argv[3]) if sys.argv[3:] else 1000
    print("| Design | `p_fwe` | `p_fdr` | Intervals that miss |\n|---|---|---|---|")
    for design in DESIGNS:
        if design.__name__ in sys.argv[4:] or not sys.argv[4:]:
            rates = np.mean([errors(design, profiles, seed) for seed in range(count)], 0)
            print(f"| {design.__doc__} |", *(f"{100 * r:.1f} % |" for r in rates), flush=True)
