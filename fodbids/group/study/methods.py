"""The methods text of a comparison."""

from collections.abc import Iterator, Sequence

import numpy as np

from fodbids import __version__
from fodbids.group.analyses.registry import ANALYSES
from fodbids.group.study.analysis import Analysis
from fodbids.measures import describe
from fodbids.statistics.design import Model
from fodbids.statistics.scales import SCALES

PROCEDURE = (
    "P-values were adjusted for the false discovery rate (Benjamini and Hochberg 1995), and for "
    "the family-wise error by the maximum statistic under the method of Freedman and Lane "
    "(1983; Winkler et al. 2014), separately in each analysis."
)
SANDWICH = "bias-reduced sandwich standard errors (Bell and McCaffrey 2002)"
CLUSTERS = (
    "Their family-wise p-values are of threshold-free cluster enhancement, with E = 0.5, H = 2 "
    "and six neighbours (Smith and Nichols 2009)."
)


def methods_text(analyses: Sequence[Analysis], model: str = "") -> str:
    """What was done, for a paper."""
    first = analyses[0].model
    sentences = [*_model(first), *_dependence(first, analyses[0].subjects)]
    if model and any("fd" in subjects_tested(analysis) for analysis in analyses):
        sentences.append(
            f"Fibre density came from the model {model}. It was divided by a bias field, and "
            "scaled to the brightness of grey matter."
        )
    if not first.designs[0].related and any(each.inference.guarded for each in analyses):
        sentences.append(
            "Where a test's groups differed in size or its subjects in variance, it was repeated "
            f"with {SANDWICH}, and the greater p-value and wider interval were kept."
        )
    sentences += [PROCEDURE, *(text for each in analyses for text in _analysis(each))]
    if any(each.inference.shuffled and each.inference.flipped for each in analyses):
        sentences.append(
            "Of the p-values from permutations and from sign flips the greater was kept, to allow "
            "for unequal variances."
        )
    if len(first.designs) > 1:
        sentences.append("Bonferroni's method allowed for the several changes that were tested.")
    if len(first.designs[0].contrasts) > 1:
        sentences.append(
            "The term was tested as a whole by F, and each of its contrasts by Scheffé's method."
        )
    return " ".join(sentences)


def _model(model: Model) -> Iterator[str]:
    formula = model.formula
    terms = " + ".join(":".join(term) for term in (formula.tested, *formula.nuisance))
    yield (
        f"With fodbids {__version__}, the linear model {terms} was fitted to each measure by least "
        f"squares, in the subjects who had a value. Tests of {formula.test} were two-sided."
    )
    codings = model.covariates.codings
    if references := [
        f"{own.levels[0]} for {name}"
        for name, own in codings.items()
        if own.levels and name != formula.site
    ]:
        yield f"The reference level was {joined(references)}."
    if raised := dict.fromkeys(own.variable for own in codings.values() if own.power > 1):
        yield f"Powers were taken of {joined([*raised])} less the sample's mean."
    for own in codings.values():
        if knots := [f"{knot:.3g}" for knot in own.knots]:
            yield f"The spline of {own.variable} was natural cubic, with knots at {joined(knots)}."


def _dependence(model: Model, subjects: int) -> Iterator[str]:
    formula, design = model.formula, model.designs[0]
    if design.within:
        yield (
            "Each subject gave one value: the change between sessions. Terms that are constant "
            "within subjects cancel in it."
        )
    elif model.used.sum() > subjects:
        yield "The scans of a subject were averaged, so that each subject counted once."
    if formula.site:
        permuted = "" if design.paired else ", and subjects were permuted only within sites"
        count = len(model.variables[formula.site].levels)
        yield f"Each of the {count} sites ({formula.site}) had its own variance{permuted}."
    if design.related:
        yield (
            f"The subjects came from {design.families.max() + 1} families ({formula.family}). "
            f"P-values and intervals rest on {SANDWICH}, clustered by family. Relatives shared "
            "their sign flips, and were permuted only within families and as whole families of "
            "equal size."
        )


def _analysis(analysis: Analysis) -> Iterator[str]:
    found, counts = analysis.inference, subjects_tested(analysis)
    drawn = ["permutations"] * found.shuffled + ["sign flips"] * found.flipped
    yield (
        f"The tests of {joined([describe(name).title for name in counts])} covered "
        f"{len(analysis.data.places):,} {ANALYSES[analysis.name].places} in "
        f"{max(counts.values()):,} subjects, with {analysis.permutations:,} "
        f"{' and as many '.join(drawn)}."
    )
    if analysis.multiscale:
        widths = joined([f"{100 * scale:g}" for scale in SCALES[1:-1]])
        yield (
            f"The profiles were tested unsmoothed, smoothed with a FWHM of {widths} % of the "
            "tract, and as the tract's mean, all in one family. Each node is reported at its "
            "strongest scale, for whose choice Bonferroni's method adjusted its p and interval."
        )


def subjects_tested(analysis: Analysis) -> dict[str, int]:
    """The most subjects in any test of each measure. One that had no test is left out."""
    measures = analysis.data.measures
    each = [
        np.where(np.isnan(e.columns["p"]), 0, e.columns["n"]) for e in analysis.inference.effects
    ]
    most = np.max(each, 0).reshape(len(measures), -1).max(1)
    return {name: int(count) for name, count in zip(measures, most, strict=True) if count}


def joined(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
