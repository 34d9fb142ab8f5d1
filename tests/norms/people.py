"""Tables of people whose profiles vary as real ones do: smoothly, together, and with long tails."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

TRACTS, NODES = ("CST_L", "CST_R", "AF_L", "AF_R"), 25


def profiles(rng, count):
    """(count, tracts, nodes) FA. Its standard deviation is about 0.02."""
    noise = gaussian_filter1d(rng.standard_t(5, (count, len(TRACTS), NODES)), 1.5, axis=2)
    own = rng.normal(0, 0.008, (count, 1, 1)) + rng.normal(0, 0.008, (count, len(TRACTS), 1))
    return 0.4 + 0.15 * np.sin(np.linspace(0, 2, NODES)) + own + 0.03 * noise


def tables(count, seed=0, first=0, **variables):
    """Nodes and subjects. FA falls by 0.002 a year, and MD is another such draw."""
    rng = np.random.default_rng(seed)
    ids = [f"p{number:03}" for number in range(first, first + count)]
    ages = np.linspace(20, 70, count).round() if count > 1 else [45]
    subjects = pd.DataFrame({"subjectID": ids, "age": ages, "sex": np.resize([*"FM"], count)})
    subjects = subjects.assign(**variables)
    index = pd.MultiIndex.from_product(
        [ids, TRACTS, range(NODES)], names=["subjectID", "tractID", "nodeID"]
    )
    fa = profiles(rng, count) - 0.002 * (subjects.age.to_numpy(float)[:, None, None] - 45)
    values = {"fa": fa.ravel(), "md": profiles(rng, count).ravel() / 600}
    return pd.DataFrame(values, index).reset_index(), subjects


def changed(nodes, where, by, measure="fa"):
    return nodes.assign(**{measure: nodes[measure] + by * nodes.eval(where)})


def on_scanner(nodes, who, shift=0.05, scale=1.0):
    """Some people's FA with another level at each node, and another spread."""
    own = nodes.subjectID.isin(who)
    usual = 0.4 + 0.15 * np.sin(nodes.nodeID * 2 / (NODES - 1))
    moved = usual + shift * (1 + np.cos(nodes.nodeID / 3)) + scale * (nodes.fa - usual)
    return nodes.assign(fa=nodes.fa.where(~own, moved))
