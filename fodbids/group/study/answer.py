"""Make a study's tests on what was gathered, and write their results."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import date
from itertools import compress
from pathlib import Path

import numpy as np

from fodbids import console
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.failures import Failure
from fodbids.group.analyses.contract import Kind
from fodbids.group.analyses.registry import ANALYSES
from fodbids.group.columns import describe_table
from fodbids.group.measurements import Measurements
from fodbids.group.omissions import Omission, combined, omission_methods
from fodbids.group.study.analysis import COLUMNS, Analysis, Question, analyse
from fodbids.group.study.checks import doubts
from fodbids.group.study.findings import Finding, list_findings
from fodbids.group.study.fixels import write_fixels
from fodbids.group.study.folder import SUMMARY
from fodbids.group.study.methods import joined, methods_text, subjects_tested
from fodbids.group.study.plan import FIXELS, Study
from fodbids.io.derivatives import write_json, write_text
from fodbids.io.tsv import tsv_text, write_tsv
from fodbids.measures import describe
from fodbids.notices import Notice
from fodbids.settings import Settings
from fodbids.statistics.settings import StatisticsSettings
from fodbids.statistics.variables import listed

logger = logging.getLogger(__name__)

_LOGGED_FINDINGS = 3


@dataclass(frozen=True)
class Result:
    """An analysis, its strongest `findings` and their whole `count`.

    If that is 0, the one finding is the test that came closest.
    """

    kind: Kind
    analysis: Analysis
    findings: list[Finding]
    count: int

    @property
    def subjects(self) -> int:
        """The most that are in any of its tests."""
        return max(subjects_tested(self.analysis).values())


@dataclass
class Answer:
    """A study's `results`, and what went wrong.

    `omissions` are the cohort's scans that each analysis lacks, and `left_out` all that any does.
    """

    study: Study
    omissions: dict[str, list[Omission]]
    results: dict[str, Result] = field(default_factory=dict)
    left_out: list[Omission] = field(default_factory=list)
    title: str = ""
    methods: str = ""
    notices: list[Notice] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


def answer_study(
    study: Study,
    gathered: Mapping[str, Path],
    omissions: Mapping[str, Sequence[Omission]],
    settings: Settings,
    folder: Path,
) -> Answer:
    """Test the `gathered` measurements, and write into `folder`. An error costs only its analysis.

    `omissions` are those of the gathering.
    """
    lacked = {name: [*own, *omissions.get(name, ())] for name, own in study.omissions.items()}
    answer, question = Answer(study, lacked), study.question
    for name in filter(gathered.__contains__, study.omissions):
        try:
            if name == FIXELS:
                write_fixels(folder, gathered[name], question)
            elif question:
                _test(answer, name, question, Measurements.load(gathered[name]), settings, folder)
        except InputError as error:
            answer.notices.append(Notice(name.capitalize(), f"Not tested: {error}", grave=True))
            answer.failures.append(Failure.of(error))
    if question and (answer.results or FIXELS in gathered):
        _write_variables(folder / "variables.tsv", question)
    if question and answer.results:
        _describe(answer, question, settings, folder)
    return answer


def _test(
    answer: Answer,
    name: str,
    question: Question,
    data: Measurements,
    settings: Settings,
    folder: Path,
) -> None:
    study, asked, kind = answer.study, settings.statistics, answer.study.kinds[name]
    data = data.only(asked.measures)
    if not asked.measures and (waiting := _lesions_of_some(data)):
        text = (
            "Not every scan has a lesion mask, so its measures are tested only if --measures names"
        )
        answer.notices.append(Notice(name.capitalize(), f"{text} them: {listed(waiting)}."))
        data = data.only([measure for measure in data.measures if measure not in waiting])
    if not data.measures:
        answer.notices.append(Notice(name.capitalize(), "Has no values of the measures."))
        return
    answer.omissions[name] += _gaps(data)
    checked = doubts(data) if ANALYSES[name].normed else []
    logger.info("Testing %s: %s", name, ", ".join(data.measures))
    enhance = kind.prepare(data, asked, Workers(settings.nprocs, console.progress("Preparing")))
    workers = Workers(settings.nprocs, console.progress(f"Permuting {name}"))
    permutations = asked.permutations or kind.permutations
    analysis = analyse(
        name, question.of(data.sources), data, permutations, settings.seed, workers, enhance
    )
    table, path = kind.tabulate(analysis, folder), folder / f"{name}.tsv"
    write_text(path, tsv_text([table.columns, *table.itertuples(index=False)]))
    omitted = [*study.cohort.omissions, *answer.omissions[name]]
    said, warnings = [notice.text for notice in study.notices], [*checked, *analysis.warnings]
    describe_table(
        path,
        {column: text for column, text in COLUMNS.items() if column in table},
        Formula=question.formula.text,
        Contrasts=[effect.contrast for effect in analysis.inference.effects],
        Family=analysis.family,
        Model=kind.scope.model,
        Permutations=analysis.permutations,
        RandomSeed=settings.seed,
        Warnings=[
            *dict.fromkeys([*said, *warnings]),
            *[omission_methods(omitted)] * bool(omitted),
        ],
    )
    result = answer.results[name] = Result(kind, analysis, *list_findings(kind, analysis))
    answer.notices += [Notice(name.capitalize(), w) for w in warnings if w not in said]
    logger.info("%s: %d finding(s) in %s", name.capitalize(), result.count, analysis.family)
    for finding in result.findings[: min(result.count, _LOGGED_FINDINGS)]:
        logger.info("%s", finding.sentence)


def _lesions_of_some(data: Measurements) -> list[str]:
    """The measures of lesions, unless every scan has them: sound controls have no mask."""
    shared = np.isfinite(data.values).any(2).all(0)
    each = zip(data.measures, shared, strict=True)
    return [name for name, in_all in each if not in_all and describe(name).source == "lesion"]


def _gaps(data: Measurements) -> Iterator[Omission]:
    """The scans that have no value at all of a measure."""
    for source, values in zip(data.sources, data.values, strict=True):
        if absent := [*compress(data.measures, np.isnan(values).all(1))]:
            some = [describe(name).title for name in absent] * (absent != data.measures)
            yield Omission(source, "having no values", listed(some))


def _describe(answer: Answer, question: Question, settings: Settings, folder: Path) -> None:
    """Write who was left out, the methods text and the summary."""
    asked, cohort, results = settings.statistics, answer.study.cohort, answer.results
    omissions = answer.left_out = [*cohort.omissions, *_without_variables(question)]
    omissions += combined({name: answer.omissions.get(name, ()) for name in (*results, FIXELS)})
    write_tsv(folder / "left_out.tsv", ("source", "of", "cause", "detail"), map(asdict, omissions))
    sentences = [
        methods_text([result.analysis for result in results.values()], cohort.scope.model),
        *(s for own in results.values() for s in own.kind.methods(own.analysis.data.places, asked)),
        omission_methods(omissions),
    ]
    answer.methods = " ".join(dict.fromkeys(sentences))
    write_text(folder / "methods.txt", answer.methods + "\n")
    measures = [
        *dict.fromkeys(m for own in results.values() for m in subjects_tested(own.analysis))
    ]
    if absent := [name for name in asked.measures if name not in measures]:
        text = f"Not tested, as too few subjects have values that differ: {listed(absent)}."
        answer.notices.append(Notice("Measures", text, grave=True))
    titles = [describe(name).title for name in measures] if asked.measures else ["all measures"]
    test, formula = question.formula.test, question.formula.text
    term = test if test == formula else f"{test} ({formula})"
    answer.title = f"{term}: {listed(titles, 5)} in {joined([*results])}"
    summary = {
        "Title": answer.title,
        "Date": date.today().isoformat(),
        "Model": cohort.scope.model,
        "Subjects": max(result.subjects for result in results.values()),
        "Options": " ".join(_options(settings)),
        "Count": sum(result.count for result in results.values()),
        "Findings": [one.sentence for own in results.values() for one in own.findings[: own.count]],
    }
    write_json(folder / SUMMARY, summary)


def _options(settings: Settings) -> Iterator[str]:
    """The flags that tell apart comparisons of one title."""
    asked = settings.statistics
    several = {
        "--exclude": settings.exclude,
        "--participant-label": settings.participants,
        "--session-label": settings.sessions,
        "--reference-level": asked.references,
    }
    single = {
        "--site": asked.site,
        "--family": asked.family,
        "--participants": asked.table and asked.table.name,
        "--permutations": asked.permutations,
        "--smoothing": asked.smoothing != StatisticsSettings.smoothing and f"{asked.smoothing:g}",
        "--random-seed": settings.seed,
    }
    yield from (f"{flag} {listed(own, 4)}" for flag, own in several.items() if own)
    yield from (f"{flag} {own}" for flag, own in single.items() if own)
    if asked.multiscale:
        yield "--multiscale"


def _without_variables(question: Question) -> Iterator[Omission]:
    model = question.model()
    tested = {subject for design in model.designs for subject in design.subjects}
    for scan, (source, visit) in enumerate(zip(question.sources, question.visits, strict=True)):
        own = {name: question.variables[name].values for name in question.formula.predictors}
        if absent := [name for name in own if np.isnan(own[name][scan])]:
            yield Omission(source, f"having no value of {listed(absent)}")
        elif not model.used[scan]:
            yield Omission(source, "being of a session or level that not every group has")
        elif visit[0] not in tested:
            yield Omission(source, "having no session to be compared with")


def _write_variables(path: Path, question: Question) -> None:
    """Each run's values, as they were understood."""
    rows = [
        {"source": source}
        | {
            name: own.levels[int(value)] if own.levels and np.isfinite(value) else value
            for name, own in question.variables.items()
            for value in [own.values[scan]]
        }
        for scan, source in enumerate(question.sources)
    ]
    write_tsv(path, [*rows[0]], rows)
