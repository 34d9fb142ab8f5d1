"""A subject's report, made from the derivatives alone."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from fodbids.errors import InputError
from fodbids.io.naming import recorded_runs, report_path
from fodbids.io.stored import StoredRun
from fodbids.notices import Notice
from fodbids.reports.figures import RunFigures
from fodbids.reports.images import RunImages
from fodbids.reports.methods.references import cited
from fodbids.reports.page import write_page
from fodbids.reports.viewer.page import viewer_path, write_viewer
from fodbids.verdict import GAUGES, Gauge, readings, verdict_of

logger = logging.getLogger(__name__)

_GROUP_PAGE = "group.html"
_GROUP_LINK = f'<a href="{_GROUP_PAGE}">Group</a>'
_NO_GROUP_YET = "<!-- no group yet".ljust(len(_GROUP_LINK) - 3) + "-->"
_HEAD_BYTES = 1 << 16


def write_report(output_dir: Path, subject: str, threads: int = 1) -> Path:
    """Write `sub-<subject>.html`, one page that needs no other file, and return its path.

    The viewer is written beside it, meanwhile if there are `threads` for that.
    If that fails, the report says so.
    """
    runs = [StoredRun(names) for names in recorded_runs(output_dir, subject)]
    if not runs:
        raise InputError(f"{output_dir}: holds no results for sub-{subject} to report on")
    images, notices, methods = lru_cache(2)(RunImages), _notices(runs), _methods(runs)
    judged = {run.source: verdict_of(run.qc, run.source) for run in runs}
    verdicts = {source: found for source, found in judged.items() if found["Grade"]}

    def write(viewer: Path | None) -> Path:
        return write_page(
            report_path(output_dir, subject),
            "participant.html",
            notices,
            title=f"sub-{subject}",
            runs=runs,
            verdicts=verdicts,
            gauges=_gauges,
            group_link=_GROUP_LINK if (output_dir / _GROUP_PAGE).exists() else _NO_GROUP_YET,
            figures_of=lambda run: RunFigures(run, images(run), threads),
            viewer=viewer,
            methods=methods,
            references=cited(" ".join(methods)),
        )

    with ThreadPoolExecutor(min(threads, 2)) as pool:
        viewer = pool.submit(write_viewer, output_dir, subject, runs, images)
        link = viewer_path(output_dir, subject) if any(run.used for run in runs) else None
        report = pool.submit(write, link).result()
    if error := viewer.exception():
        logger.warning("sub-%s: no viewer was written: %s", subject, error)
        logger.debug("In full:", exc_info=error)
        notices.append(Notice(f"sub-{subject}", f"No viewer was written: {error}"))
        write(None)
    return report


def link_to_group(output_dir: Path, subjects: Iterable[str]) -> None:
    """Let reports that were written before the group's page link to it.

    The link takes the place of a comment of its own length, so no report is written again.
    One that is read-only, or shares its content with another file, stays as it is.
    """
    for path in (report_path(output_dir, subject) for subject in subjects):
        with suppress(OSError, ValueError), path.open("r+b") as page:
            if not path.is_symlink() and path.stat().st_nlink == 1:
                page.seek(page.read(_HEAD_BYTES).index(_NO_GROUP_YET.encode()))
                page.write(_GROUP_LINK.encode())


def _gauges(run: StoredRun, of_correction: bool) -> list[tuple[Gauge, float]]:
    """The figures of a run's correction, or its others."""
    whole, uncorrected = readings(run.qc), readings(run.qc | {"Correction": None})
    return [(GAUGES[n], value) for n, value in whole.items() if (n in uncorrected) != of_correction]


def _notices(runs: Sequence[StoredRun]) -> list[Notice]:
    """Every warning that has no other place, once, with the runs and models it concerns."""
    concerned: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for run in runs:
        for notice in _run_notices(run):
            concerned[notice.text, notice.grave].append(notice.about)
    return [Notice(", ".join(about), text, grave) for (text, grave), about in concerned.items()]


def _run_notices(run: StoredRun) -> Iterator[Notice]:
    if run.qc.get("Status") == "failed":
        yield Notice(run.source, f"Failed: {run.qc.get('Reason')}", grave=True)
    if not run.used:
        return
    verdict = run.gradient_check.get("Message")
    told = [reason["Text"] for reason in verdict_of(run.qc, run.source)["Reasons"]]
    told += run.qc.get("Input", {}).get("ProtocolNotes", [])
    for warning in (text for text in run.qc.get("Warnings", []) if text not in told):
        yield Notice(run.source, warning, grave=run.suspect_gradients and warning == verdict)
    for model, entry in run.qc.get("Models", {}).items():
        about = f"{run.source} ({model})"
        if entry.get("Status") == "failed":
            yield Notice(about, f"Failed: {entry.get('Reason')}", grave=True)
        elif model in run.models:
            yield from (Notice(about, warning) for warning in entry.get("Warnings", []))


def _methods(runs: Sequence[StoredRun]) -> list[str]:
    """Each distinct paragraph once."""
    texts = (run.qc.get("Methods", "") for run in runs if run.used)
    paragraphs = (part for text in texts for part in text.split("\n\n"))
    return list(dict.fromkeys(filter(None, paragraphs)))
