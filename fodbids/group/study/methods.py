"""The methods text of a comparison."""

from collections.abc import Sequence

from fodbids import __version__
from fodbids.group.study.analysis import Analysis

PROCEDURE = (
    "P-values were adjusted for the false discovery rate (Benjamini and Hochberg 1995), and for "
    "the family-wise error by the greatest statistic under the method of Freedman and Lane "
    "(1983; Winkler et al. 2014), in each of the following families apart."
)
CLUSTERS = (
    "Their family-wise p-values are of threshold-free cluster enhancement, with E = 0.5, H = 2 "
    "and six neighbours (Smith and Nichols 2009)."
)


def methods_text(analyses: Sequence[Analysis], model: str = "") -> str:
    """What was done, for a paper."""
    first = analyses[0]
    formula, design = first.question.formula, first.model.designs[0]
    terms = " + ".join(":".join(term) for term in (formula.tested, *formula.nuisance))
    sentences = [
        f"With fodbids {__version__}, each measure was fitted by least squares to {terms}, in the "
        f"subjects who had a value of it, and {formula.test} was tested, two-sided."
    ]
    if references := [
        f"{v.levels[0]} for {n}" for n, v in first.model.variables.items() if v.levels
    ]:
        sentences.append(f"The reference level was {' and '.join(references)}.")
    if design.within:
        sentences.append(
            "Each subject gave one value: the change between its sessions. Terms that are constant "
            "within subjects cancel in it."
        )
    elif first.model.used.sum() > first.subjects:
        sentences.append("The scans of a subject were averaged, so that each subject counted once.")
    if model and any("fd" in analysis.data.measures for analysis in analyses):
        sentences.append(
            f"Fibre density (fd) came from the model {model}. It was divided by a bias field, and "
            "scaled to the brightness of grey matter."
        )
    sentences.append(PROCEDURE)
    sentences += [_family(analysis) for analysis in analyses]
    if len(first.model.designs) > 1:
        sentences.append("Bonferroni's method allowed for the several changes that were tested.")
    if len(design.contrasts) > 1:
        sentences.append("Groups were compared by F, and with the reference by Scheffé's method.")
    return " ".join(sentences)


def _family(analysis: Analysis) -> str:
    found = analysis.inference
    ways = " and as many ".join(["permutations"] * found.shuffled + ["sign flips"] * found.flipped)
    text = (
        f"{analysis.name.capitalize()} of {analysis.subjects} subjects gave {analysis.family}, "
        f"with {analysis.permutations:,} {ways}."
    )
    if found.shuffled and found.flipped:
        text += " The greater of their two p-values was kept, to allow for unequal variances."
    return text
