"""Sites, families, curves and scales reach every analysis of the command."""

import numpy as np
import pandas as pd
import pytest

import fodbids
from fodbids.group.analyses.registry import ANALYSES

from .stored import dataset, group, results, store, table

FORMULA = "group + age + I(age**2)"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Six pairs of twins, of whom one is a patient, at two sites."""
    out, number = dataset(tmp_path_factory.mktemp("twins")), np.arange(12)
    for each in number:
        store(out, each + 1, images=True)
    people = {"participant_id": number + 1, "group": np.where(number < 6, "control", "patient")}
    people |= {"age": 20 + number % 6 * 7, "kin": number % 6, "centre": number % 2 + 7}
    pd.DataFrame(people).to_csv(out.parent / "bids/participants.tsv", sep="\t", index=False)
    flags = ["--site", "centre", "--family", "kin", "--multiscale", "--smoothing", 0]
    assert group(out, "--formula", FORMULA, *flags) == 0
    return out


@pytest.mark.parametrize("name", ANALYSES)
def test_each_analysis_counts_families_and_not_people(out, name):
    found = table(results(out) / f"{name}.tsv").dropna(subset="p")
    assert found.df.to_numpy() == pytest.approx(5) and (found.n == 12).all()
    assert found.p.min() < 1e-3 and ("scale" in found) == (name == "profiles")


def test_python_gives_the_commands_result(out):
    tables = out / "group/profiles.tsv", out.parent / "bids/participants.tsv"
    options = {"site": "centre", "family": "kin", "multiscale": True, "permutations": 200}
    result, found = fodbids.compare(*tables, FORMULA, **options), results(out)
    figures = ["scale", "effect", "low", "p", "p_fdr", "p_fwe"]
    theirs = table(found / "profiles.tsv")[figures].to_numpy()
    assert result.table[figures].to_numpy() == pytest.approx(theirs, rel=1e-2, abs=1e-5)
    assert "2 sites (centre)" in (found / "methods.txt").read_text()
