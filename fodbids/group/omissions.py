"""Who is left out of what, and why. Nobody leaves a test without one of these."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from fodbids.errors import InputError
from fodbids.group.measurements import Measurements
from fodbids.notices import Notice
from fodbids.statistics.variables import listed

_NAMED_IN_METHODS, _MOST_SENTENCES = 30, 12


@dataclass(frozen=True)
class Omission:
    """A scan that is left out.

    Attributes
    ----------
    cause : words that follow "left out for", fit for a paper.
    of : what it is left out of, if not of everything.
    detail : what only the user needs: the file, or the remedy.
    """

    source: str
    cause: str
    of: str = ""
    detail: str = ""


@dataclass(frozen=True, eq=False)
class Gathered:
    """What was read for an analysis, who is missing from it, and the first damaged file's error."""

    data: Measurements
    omissions: Sequence[Omission] = ()
    error: InputError | None = None

    @classmethod
    def of(
        cls,
        data: Measurements,
        errors: Mapping[str, InputError],
        omissions: Iterable[Omission] = (),
    ) -> Gathered:
        """With an omission for each source's error. If no scan is left, the first is raised."""
        first = next(iter(errors.values()), None)
        if first and not data.sources:
            raise first
        damaged = [Omission(s, "a damaged file", detail=f"{error}.") for s, error in errors.items()]
        return cls(data, [*damaged, *omissions], first)


def lacking(held: Mapping[str, Iterable[str]], cause: str, detail: str = "") -> Iterator[Omission]:
    """An omission for each source that holds only some of the things that any holds."""
    own = {source: dict.fromkeys(things) for source, things in held.items()}
    every = dict.fromkeys(thing for things in own.values() for thing in things)
    for source, things in own.items():
        if absent := [thing for thing in every if thing not in things]:
            yield Omission(source, cause, listed(absent, 4), detail)


def combined(by_analysis: Mapping[str, Iterable[Omission]]) -> list[Omission]:
    """The omissions of several analyses, each once, and saying which of them it concerns."""
    names = defaultdict(list)
    for name, omissions in by_analysis.items():
        for one in dict.fromkeys(omissions):
            names[one].append(name)
    return [
        replace(one, of=f"the tests of {one.of} in " * bool(one.of) + f"the {' and '.join(own)}")
        for one, own in names.items()
    ]


def omission_notices(omissions: Iterable[Omission]) -> Iterator[Notice]:
    """A notice for each, about its run."""
    for one in omissions:
        text = f"Left out{' of ' * bool(one.of)}{one.of} for {one.cause}. {one.detail}"
        yield Notice(one.source, text.strip(), grave=True)


def omission_methods(omissions: Iterable[Omission]) -> str:
    """Who was left out and why, for a paper."""
    who = defaultdict(list)
    for one in omissions:
        who[one.of, one.cause].append(one.source)
    sentences = [
        f"{f'{len(own)} scans were' if own[1:] else 'One scan was'} left out"
        f"{' of ' * bool(of)}{of} for {cause} ({listed(own, _NAMED_IN_METHODS)})."
        for (of, cause), own in who.items()
    ]
    if further := sum(map(len, [*who.values()][_MOST_SENTENCES:])):
        sentences[_MOST_SENTENCES:] = [f"There were {further} further omissions."]
    return " ".join(sentences) or "No scan was left out."
