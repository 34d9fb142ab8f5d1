"""Test one kind of measurement, and describe the result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fodbids.core.parallel import Workers
from fodbids.group.analyses.registry import ANALYSES
from fodbids.group.measurements import Measurements
from fodbids.group.study.checks import mirrored_findings
from fodbids.group.study.confounds import curves, differences
from fodbids.statistics.design import Model, Visit, build_model
from fodbids.statistics.formula import Formula
from fodbids.statistics.inference import Inference, infer
from fodbids.statistics.permutation import Enhancer
from fodbids.statistics.scales import SCALES, at_scales
from fodbids.statistics.variables import Variable

PERMUTATIONS = 5000
COLUMNS = {
    "measure": "What was tested",
    "contrast": "A level against the reference, a number's slope, or any of several by F",
    "scale": "The smoothing at which the node is reported, as a share of the tract; 1 is its mean",
    "n": "Subjects with a value",
    "mean": "Their mean",
    "mean_reference": "The mean at the reference level, adjusted for the covariates",
    "mean_level": "The mean at the contrast's level, adjusted for the covariates",
    "effect": "The difference or the slope, in the measure's units",
    "low": "Lower end of its 95 % confidence interval",
    "high": "Upper end of its 95 % confidence interval",
    "t": "t statistic",
    "f": "F statistic of several contrasts together",
    "df": "Degrees of freedom, fewer where variances may differ",
    "p": "Two-sided p-value, not adjusted",
    "p_fdr": "Adjusted for the false discovery rate in this table",
    "p_fwe": "Adjusted for the family-wise error in this table, by permutation",
}


@dataclass(frozen=True)
class Question:
    """A formula, and the variables of the scans that have these `sources` and `visits`.

    The formula names the site and the family. `multiscale` bears only on profiles.
    """

    formula: Formula
    variables: Mapping[str, Variable]
    sources: Sequence[str]
    visits: Sequence[Visit]
    multiscale: bool = False

    def of(self, sources: Sequence[str]) -> "Question":
        """The same for some of the scans."""
        places = {source: place for place, source in enumerate(self.sources)}
        kept = [places[source] for source in sources]
        variables = {n: Variable(v.values[kept], v.levels) for n, v in self.variables.items()}
        visits = [self.visits[k] for k in kept]
        return replace(self, variables=variables, sources=sources, visits=visits)

    def model(self) -> Model:
        """Raises `InputError` if it cannot be answered."""
        return build_model(self.formula, self.variables, self.visits)


@dataclass(frozen=True, eq=False)
class Analysis:
    """One family of tests, and its results."""

    name: str
    question: Question
    model: Model
    data: Measurements
    inference: Inference
    permutations: int
    warnings: list[str] = field(default_factory=list)

    @property
    def subjects(self) -> int:
        """How many are in the model."""
        return len({subject for design in self.model.designs for subject in design.subjects})

    @property
    def multiscale(self) -> bool:
        """Whether its tests were made at several scales."""
        return "scale" in self.inference.effects[0].columns

    @property
    def family(self) -> str:
        """What the adjusted p-values allow for."""
        made = sum(int(np.isfinite(e.columns["p"]).sum()) for e in self.inference.effects)
        where = f"{len(self.data.places):,} {ANALYSES[self.name].places}"
        where += f", each at {len(SCALES)} scales" * self.multiscale
        return f"{made:,} tests: {', '.join(self.data.measures)} in {where}"

    def table(self) -> pd.DataFrame:
        """A row for each contrast, measure and place, with the `COLUMNS` that apply."""
        measures, places = self.data.measures, self.data.places
        keys = pd.concat([places.assign(measure=name) for name in measures], ignore_index=True)
        parts = [keys.assign(contrast=e.contrast, **e.columns) for e in self.inference.effects]
        table = pd.concat(parts, ignore_index=True)
        return table[[*places, *(name for name in COLUMNS if name in table)]]


def analyse(
    name: str,
    question: Question,
    data: Measurements,
    permutations: int,
    seed: int,
    workers: Workers,
    enhance: Enhancer | None = None,
) -> Analysis:
    """Answer a question about the scans of `data`, which must be its own."""
    model, values = question.model(), data.values.reshape(len(data.sources), -1)
    tests, scales = values, None
    if question.multiscale and (tracts := data.profiles()):
        tests, scales = at_scales(data.values, tracts.values())
    inference = infer(model, tests, permutations, seed, workers, enhance, scales)
    gaps = {"the percentage of missing values": 100 * np.isnan(values).mean(1)}
    uneven = differences(question.formula, model, question.visits, gaps)
    warnings = [*model.warnings, *inference.warnings, *curves(model, values)]
    warnings += [f"{text} Those who remain may not be typical." for text in uneven.values()]
    warnings += [text for e in inference.effects for text in mirrored_findings(data, e.columns)]
    return Analysis(name, question, model, data, inference, permutations, warnings)
