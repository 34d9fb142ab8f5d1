"""How often a norm flags sound people, and how often it finds a lesion that is planted in them.

    python workflows/norm_rates.py NODES.csv SUBJECTS.csv --controls 40 --formula 'age + sex'

All who are listed must be sound. Each round fits a norm to some and scores the others. A lesion is
a smooth loss of 40 % in the first measure, over 10 or 30 % of one tract. With --join, the norm is
of the first person's `site`, so many from the other site join it, and the rest of those are scored.
"""

import argparse
from dataclasses import replace

import numpy as np

from fodbids.group.study.tables import read_tables
from fodbids.normative import norm
from fodbids.normative.sample import Sample
from fodbids.normative.scoring import Scorer
from fodbids.norms.ranking import ALPHA

LOSS, WIDTHS, LESIONS = 0.4, (0.1, 0.3), 15


def with_values(sample: Sample, scans: np.ndarray, values: np.ndarray) -> Sample:
    """Some scans, which may repeat, with other values."""
    visits, unknown = [sample.visits[scan] for scan in scans], [{}] * len(scans)
    data = {"profiles": replace(sample.data["profiles"], values=values)}
    return Sample([who for who, _ in visits], visits, data, sample.people, unknown, unknown)


def flagged(sample: Sample, args: argparse.Namespace, rng: np.random.Generator) -> list[float]:
    """The share of sound people with each p at most ALPHA, and of lesions with the focal one."""
    data, used = sample.data["profiles"], args.controls + args.join
    order = rng.permutation(
        [n for n, (who, _) in enumerate(sample.visits) if sample.people.lists(who)]
    )
    if args.join:
        sites = sample.variable("site", True).values
        first = sites[order] == sites[order.min()]
        order = np.r_[order[first][: args.controls], order[~first]]
    scans = np.r_[order, rng.choice(order[used:], LESIONS * len(WIDTHS))]
    values, rank = data.values[scans], np.arange(len(scans))
    for own, share in zip(values[len(order) :, 0], np.repeat(WIDTHS, LESIONS), strict=True):
        tracts = [nodes for nodes in data.profiles().values() if np.isfinite(own[nodes]).any()]
        nodes = tracts[rng.integers(len(tracts))]
        bump = np.hanning(max(round(share * len(nodes)), 1) + 2)[1:-1]
        start = rng.integers(len(nodes) - len(bump) + 1)
        own[nodes[start : start + len(bump)]] *= 1 - LOSS * bump / bump.max()
    drawn = with_values(sample, scans, values)
    fitted, _ = norm.fit(drawn, rank < args.controls, args.formula)
    if args.join:
        fitted, _ = norm.join(fitted, drawn, (rank >= args.controls) & (rank < used))
    scores = Scorer.of(fitted).assess(drawn, rank[used:])
    found = np.array([(one.p_focal, one.p_widespread) for one in scores]) <= ALPHA
    sound, *lesioned = np.split(found, np.cumsum([len(order) - used, LESIONS]))
    return [*sound.mean(0), *(own[:, 0].mean() for own in lesioned)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes")
    parser.add_argument("subjects")
    parser.add_argument("--formula")
    parser.add_argument("--measures", nargs="+", default=[])
    for flag, default in {"--controls": 40, "--join": 0, "--rounds": 100, "--seed": 0}.items():
        parser.add_argument(flag, type=int, default=default)
    args = parser.parse_args()
    sample = Sample.of(read_tables(args.nodes, args.subjects, args.measures))
    rng = np.random.default_rng(args.seed)
    rates = np.array([flagged(sample, args, rng) for _ in range(args.rounds)])
    names = ["sound, focal", "sound, widespread", *(f"lesion of {own:.0%}" for own in WIDTHS)]
    for name, own in zip(names, rates.T, strict=True):
        print(f"{name}: {own.mean():.3f} ± {own.std() / len(own) ** 0.5:.3f}")


if __name__ == "__main__":
    main()
