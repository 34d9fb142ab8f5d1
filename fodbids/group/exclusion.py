"""The scans that `--exclude` leaves out."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from fodbids.errors import InputError
from fodbids.group.omissions import Omission
from fodbids.group.study.people import SUBJECT, Sheet
from fodbids.io.delimited import read_rows
from fodbids.io.naming import entities
from fodbids.io.stored import StoredRun
from fodbids.io.text import read_text
from fodbids.notices import Notice
from fodbids.statistics.variables import folded, is_missing, listed
from fodbids.verdict import GRADES, verdict_of

BY_VERDICT = "the quality verdict"
_CHOSEN = "the investigators' own choice"
_REASON = ("exclusion", "reason", "why", "comment", "note", "notes")
# Not `included`: rows that were picked from qc.tsv have that, and are all meant.
_DROP, _KEEP = ("exclude", "excluded"), ("include", "keep")
_YES, _NO = ("1", "true", "yes", "y", "x"), ("0", "false", "no", "n")
_MOST_BYTES = 2**24


def read_exclusions(
    runs: Sequence[StoredRun], known: Sequence[str], words: Sequence[str]
) -> tuple[dict[str, Omission], list[Notice]]:
    """The omissions by source, for words that are verdicts, labels or tables.

    A label must be among the `known` sources, which may be more than the runs.
    """
    found: dict[str, Omission] = {}
    notices, names = [], _Names(known)
    for word in words:
        if word.casefold() in GRADES:
            own = [*_by_verdict(runs, word.casefold())]
        elif sources := names.matching(word):
            own = [Omission(source, _CHOSEN) for source in sources]
        elif Path(word).expanduser().is_file():
            rows = [*_rows(Path(word).expanduser())]
            own = [Omission(s, cause) for label, cause in rows for s in names.matching(label)]
            if unknown := [label for label, _ in rows if not names.matching(label)]:
                text = f"{word}: lists {listed(unknown)}, of whom there is no scan"
                if not own:
                    raise InputError(f"--exclude {text}; the scans are {listed(known, 3)}")
                notices.append(Notice("--exclude", f"{text}."))
            elif not rows:
                notices.append(Notice("--exclude", f"{word}: marks no scan."))
        else:
            raise InputError(
                f"--exclude {word}: is no verdict (poor, check), no file, and no label of a scan, "
                f"such as {listed(known, 3)}"
            )
        found = {one.source: one for one in own} | found
    return {run.source: found[run.source] for run in runs if run.source in found}, notices


def _by_verdict(runs: Sequence[StoredRun], best: str) -> Iterator[Omission]:
    """Those of a grade or a worse one."""
    if best == GRADES[0]:
        raise InputError("--exclude good: would leave out every scan; give poor or check")
    for run in runs:
        verdict = verdict_of(run.qc, run.source)
        if run.used and verdict["Grade"] in GRADES[GRADES.index(best) :]:
            gravest = re.split(r"[:,] |\.(?: |$)", verdict["Reasons"][0]["Text"])[0]
            gravest = re.sub(r"^[A-Z](?=[a-z])", lambda first: first[0].lower(), gravest)
            yield Omission(run.source, f"{BY_VERDICT} '{verdict['Grade']}': {gravest}")


def _rows(path: Path) -> Iterator[tuple[str, str]]:
    """The label and cause of each row, or of those that a column marks. A bare list serves too."""
    try:
        rows = read_rows(path, [(*SUBJECT, "source")], max_bytes=_MOST_BYTES)
    except InputError:
        lines = (line.partition("#")[0] for line in read_text(path, _MOST_BYTES).splitlines())
        labels = [line.strip(" \t,;\"'") for line in lines]
        if any(re.search(r"[\t,;]", label) for label in labels):
            raise
        yield from ((word, _CHOSEN) for label in labels for word in label.split())
        return
    source, subject, reason, drop, keep = map(
        rows.place, (["source"], SUBJECT, _REASON, _DROP, _KEEP)
    )
    session = None if subject is None else Sheet(str(path), rows).sessions
    mark = keep if drop is None else drop
    for number, cells in rows.cells.items():
        if mark is not None:
            said = folded(cells[mark])
            if said not in (*_YES, *_NO) and not is_missing(said):
                raise InputError(
                    f"{path}, line {number}: {rows.columns[mark]} is {said!r}; write yes or no"
                )
            if said not in (_NO if drop is None else _YES):
                continue
        who, when, scan, why = (
            "" if place is None or is_missing(cells[place]) else cells[place]
            for place in (subject, session, source, reason)
        )
        visit = f"{who}_ses-{re.sub('(?i)^ses-', '', when)}" if when else who
        if label := scan if scan.startswith("sub-") else visit or scan:
            yield label, f'the reason "{why.rstrip(".")}"' if why else _CHOSEN


class _Names:
    """Finds sources by some of their entities. Case, leading zeros and `sub-` may be left off."""

    def __init__(self, sources: Sequence[str]) -> None:
        self._by_subject: dict[str, list[str]] = {}
        for source in sources:
            self._by_subject.setdefault(_loose(entities(source)["sub"]), []).append(source)

    def matching(self, label: str) -> list[str]:
        label = re.sub(r"(?i)^(sub-)?", "sub-", re.sub(r"_dwi(\..*)?$", "", label.strip("/")))
        wanted = entities(label.replace("/", "_"))
        if len(wanted) != len(re.split("[_/]", label)) or "." in label:
            return []
        near = {s: entities(s) for s in self._by_subject.get(_loose(wanted["sub"]), ())}
        for form in (str, _loose):
            found = [
                source
                for source, own in near.items()
                if all(form(own.get(key, "")) == form(value) for key, value in wanted.items())
            ]
            if len(subjects := sorted({f"sub-{near[s]['sub']}" for s in found})) > 1:
                raise InputError(f"--exclude: {label} could be {' or '.join(subjects)}")
            if found:
                return found
        return []


def _loose(label: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", label.casefold())
