"""Make a study's tests on what was gathered, and write their results."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from fodbids import console
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.failures import Failure
from fodbids.group.measurements import Measurements, visit_of
from fodbids.group.study.afq import write_subjects
from fodbids.group.study.analysis import COLUMNS, PERMUTATIONS, Analysis, Question, analyse
from fodbids.group.study.fixels import write_fixels
from fodbids.group.study.maps import Grid, cluster_table, smooth, write_maps
from fodbids.group.study.methods import methods_text
from fodbids.group.study.people import People
from fodbids.group.study.plan import Study
from fodbids.io.derivatives import write_text
from fodbids.io.naming import group_folder
from fodbids.io.tsv import tsv_text, write_tsv
from fodbids.reports.cohort import describe_table
from fodbids.reports.page import Notice
from fodbids.settings import Settings
from fodbids.statistics.clusters import Enhancement
from fodbids.statistics.inference import ALPHA

logger = logging.getLogger(__name__)

_MAP_PERMUTATIONS = 1000


@dataclass
class Findings:
    """A study's `analyses`, each with the table that was written, and what went wrong."""

    study: Study
    analyses: dict[str, tuple[Analysis, pd.DataFrame]] = field(default_factory=dict)
    grid: Grid | None = None
    methods: str = ""
    notices: list[Notice] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


def answer(
    study: Study, people: People, gathered: Mapping[str, Path], settings: Settings
) -> Findings:
    """Do what the study asks with the `gathered` measurements. An error costs only its analysis."""
    findings, question = Findings(study), study.question
    if "profiles" in gathered:
        _export_subjects(findings, people, gathered["profiles"], settings)
    if question:
        for stale in filter(Path.is_file, [*study.folder.glob("*"), *study.folder.glob("maps/*")]):
            stale.unlink()
        _write_variables(study.folder / "variables.tsv", question)
    for name in filter(gathered.__contains__, study.members):
        try:
            if name == "fixels":
                write_fixels(study.folder, gathered[name], question)
            elif question:
                _test(findings, name, question, Measurements.load(gathered[name]), settings)
        except InputError as error:
            findings.notices.append(Notice(name.capitalize(), f"Not tested: {error}", grave=True))
            findings.failures.append(Failure.of(error))
    if findings.analyses:
        done = [analysis for analysis, _ in findings.analyses.values()]
        findings.methods = methods_text(done, study.model, settings.statistics.smoothing)
        write_text(study.folder / "methods.txt", findings.methods + "\n")
    if study.members:
        logger.info("Wrote the results in %s", study.folder)
    return findings


def _export_subjects(
    findings: Findings, people: People, profiles: Path, settings: Settings
) -> None:
    with np.load(profiles) as stored:
        visits = [*map(visit_of, stored["sources"].tolist())]
    try:
        write_subjects(group_folder(settings.output_dir) / "subjects.csv", people, visits)
    except InputError as error:
        findings.notices.append(Notice("Participants", f"subjects.csv was not written: {error}"))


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


def _test(
    findings: Findings, name: str, question: Question, data: Measurements, settings: Settings
) -> None:
    study, asked = findings.study, settings.statistics
    if not (data := data.only(asked.measures)).measures:
        findings.notices.append(Notice(name.capitalize(), "Has no values of the measures."))
        return
    logger.info("Testing %s: %s", name, ", ".join(data.measures))
    workers = Workers(settings.nprocs, console.progress(f"Permuting {name}"))
    test = partial(analyse, name, question.of(data.sources), data)
    if name == "maps":
        grid = findings.grid = Grid.of(study.members[name][0], study.space)
        smooth(data, grid, asked.smoothing, Workers(workers.threads, console.progress("Smoothing")))
        clustered = Enhancement(grid.brain)
        analysis = test(asked.permutations or _MAP_PERMUTATIONS, settings.seed, workers, clustered)
        write_maps(study.folder / "maps", analysis, grid)
        table = cluster_table(analysis, grid)
    else:
        analysis = test(asked.permutations or PERMUTATIONS, settings.seed, workers)
        table = analysis.table()
    path = study.folder / f"{name}.tsv"
    write_text(path, tsv_text([table.columns, *table.itertuples(index=False)]))
    describe_table(
        path,
        {column: text for column, text in COLUMNS.items() if column in table},
        Formula=question.formula.text,
        Contrasts=[effect.contrast for effect in analysis.inference.effects],
        Family=analysis.family,
        Model=study.model,
        Permutations=analysis.permutations,
        RandomSeed=settings.seed,
        Warnings=[*dict.fromkeys([*(n.text for n in study.notices), *analysis.warnings])],
    )
    findings.analyses[name] = analysis, table
    said = {notice.text for notice in study.notices}
    findings.notices += [Notice(name.capitalize(), w) for w in analysis.warnings if w not in said]
    found = sum(int((e.columns["p_fwe"] <= ALPHA).sum()) for e in analysis.inference.effects)
    logger.info("%s: %d significant of %s", name.capitalize(), found, analysis.family)
