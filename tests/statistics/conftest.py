import numpy as np
import pandas as pd
import pytest

from fodbids.core.parallel import Workers
from fodbids.statistics.design import build_model
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.inference import infer
from fodbids.statistics.variables import read_variable


@pytest.fixture(scope="session")
def model():
    """`model(table, formula, test)` for a table of scans, with `subject` and perhaps `session`."""

    def build(table, formula, test=None, **blocks):
        table, formula = pd.DataFrame(table).astype(str), parse_formula(formula, test, **blocks)
        variables = {
            name: read_variable(
                name, [*table[name]], [""] * len(table), grouped=name in formula.grouped
            )
            for name in formula.variables
        }
        subjects = table.get("subject", [f"s{n:03}" for n in range(len(table))])
        visits = list(zip(subjects, table.get("session", [""] * len(table)), strict=True))
        return build_model(formula, variables, visits)

    return build


@pytest.fixture(scope="session")
def run(model):
    """The same, and the inference on (scans, tests) values."""

    def infer_on(table, formula, values, test=None, permutations=99, seed=0, threads=1, **blocks):
        built = model(table, formula, test, **blocks)
        return infer(built, np.asarray(values), permutations, seed, Workers(threads))

    return infer_on
