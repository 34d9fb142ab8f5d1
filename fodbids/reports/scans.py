"""A line for each of a group's scans, the worst first."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from fodbids.group.columns import Row
from fodbids.group.exclusion import BY_VERDICT
from fodbids.group.notices import WRONG_TABLE, merged
from fodbids.group.quality import QUALITY
from fodbids.notices import Notice
from fodbids.reports.page import shown
from fodbids.verdict import GRADES

_FEW, _MOST_GRAVE = 3, 6


@dataclass(frozen=True)
class Line:
    """A run's `row` of `qc.tsv`, its verdict's `reasons`, and what the group level adds.

    `page` is the name of its subject's report, if there is one.
    """

    row: Row
    reasons: Sequence[Row]
    notes: Sequence[Notice]
    page: str | None

    @property
    def badness(self) -> tuple[float, ...]:
        """The lower, the sooner it should be looked at."""
        row = self.row
        grade = GRADES.index(row["verdict"]) if row.get("verdict") else -1
        poor = sum(reason.get("Grade") == GRADES[-1] for reason in self.reasons)
        lost = (row.get("bundles_sought") or 0) - (row.get("bundles_found") or 0)
        grave = any(note.grave for note in self.notes)
        counts = (grade, poor, grave, len(self.reasons), lost, len(self.notes))
        return *(-count for count in counts), round(row.get("registration") or 1, 2)


def split_notices(
    notices: Iterable[Notice], sources: Collection[str]
) -> tuple[list[Notice], list[Notice]]:
    """Those for the page's warnings, and those for the scans' lines.

    What is true of most scans tells none of them apart, so it is said once. A grave one is in both.
    """
    every = [*dict.fromkeys(notices)]
    single = [notice for notice in every if notice.about in sources]
    counts, most = Counter(notice.text for notice in single), max(len(sources) / 2, _FEW)
    usual = [notice for notice in single if counts[notice.text] > most and not notice.grave]
    grave = merged(notice for notice in single if notice.grave)
    if further := grave[_MOST_GRAVE:]:
        text = f"Their lines above have more such warnings ({len(further):,})."
        grave[_MOST_GRAVE:] = [Notice("Scans", text, grave=True)]
    warnings = [notice for notice in every if notice.about not in sources] + grave + merged(usual)
    return warnings, [notice for notice in single if notice.grave or counts[notice.text] <= most]


def scan_lines(
    quality: Sequence[Row],
    reasons: Mapping[str, Sequence[Row]],
    notices: Iterable[Notice],
    pages: Mapping[str, str],
) -> list[Line]:
    """`reasons` are by source, and `pages` by subject."""
    notes = defaultdict(list)
    for notice in sorted(notices, key=lambda notice: not notice.grave):
        # The line has the verdict's reasons already, and says "left out".
        if BY_VERDICT not in notice.text and notice.text != WRONG_TABLE:
            notes[notice.about].append(notice)
    lines = []
    for row in quality:
        source, odd = row["source"], filter(None, row["outliers"].split(","))
        if figures := ", ".join(f"{QUALITY[column]} {shown(row[column])}" for column in odd):
            notes[source].append(Notice(source, f"Stands out from the others: {figures}."))
        if row["status"] == "skipped":
            notes[source].append(Notice(source, str(row["reason"])))
        own = reasons.get(source, ())
        further = [note for note in notes[source] if all(note.text != one["Text"] for one in own)]
        lines.append(Line(row, own, further, pages.get(row["participant_id"])))
    return sorted(lines, key=lambda line: line.badness)
