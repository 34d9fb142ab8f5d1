"""How often a study with no effect has a finding, on real profiles whose labels are shuffled.

    python workflows/error_rates.py NODES.csv MEASURE [STUDIES]

A valid test finds something in 5 % of them. The table needs 40 subjects, with one scan each.
"""

import sys
from pathlib import Path

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.group.study.tables import read_tables
from fodbids.statistics.design import build_model
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.inference import ALPHA, infer
from fodbids.statistics.variables import Variable

PERMUTATIONS = 99  # few, which makes a single p coarse but leaves the error rate exact
STUDIES = {
    "two groups": ("group + age + sex", "group"),
    "paired": ("session", "session"),
    "age differs between the groups, and has an effect": ("group + age", "group"),
    "a fifth are patients": ("group + age + sex", "group"),
    "a fifth are patients, who vary twice as much": ("group + age + sex", "group"),
    "a fifth are patients, who vary twice as much in one place": ("group + age + sex", "group"),
    "three groups": ("stage + age", "stage"),
    "groups with two sessions, interaction": ("group * session", "group:session"),
}


def has_finding(name: str, values: np.ndarray, seed: int) -> bool:
    rng, formula = np.random.default_rng(seed), parse_formula(*STUDIES[name])
    values, scan = rng.permutation(values), np.arange(len(values))
    mean, spread = np.nanmean(values, 0), np.nanstd(values, 0)
    patient = scan < len(scan) / (5 if "fifth" in name else 2)
    age = rng.normal(size=len(scan))
    if "age differs" in name:
        age += 1.5 * patient
        values = values + np.outer(age, spread)
    if "twice" in name:
        where = np.arange(len(mean)) < len(mean) / (20 if "one place" in name else 1)
        values = mean + (values - mean) * (1 + np.outer(patient, where))
    subject = scan // 2 if "session" in formula.variables else scan
    if "session" in formula.variables:  # two people stand for one, with a level in common
        values = values + np.outer(rng.normal(0, 2, len(scan))[subject], spread)
        patient = patient[2 * subject]
    levels = {
        "group": patient,
        "session": scan % 2,
        "stage": scan % 3,
        "sex": rng.permutation(scan % 2),
    }
    variables = {key: Variable(1.0 * own, ("a", "b", "c")) for key, own in levels.items()}
    visits = [(str(who), str(when)) for who, when in zip(subject, scan % 2, strict=True)]
    model = build_model(formula, variables | {"age": Variable(age)}, visits)
    found = infer(model, values, PERMUTATIONS, rng.integers(2**31), Workers())
    return any((effect.columns["p_fwe"] <= ALPHA).any() for effect in found.effects)


if __name__ == "__main__":
    profiles = read_tables(Path(sys.argv[1]), None, sys.argv[2]).data.values[:, 0]
    count = int(sys.argv[3]) if sys.argv[3:] else 1000
    for name in STUDIES:
        rate = np.mean([has_finding(name, profiles, seed) for seed in range(count)])
        print(f"{100 * rate:.1f} %  {name}", flush=True)
