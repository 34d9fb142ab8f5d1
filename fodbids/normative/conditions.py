"""Whether a scan was made and processed as those were that a norm or harmonisation learned from."""

from collections.abc import Iterable, Iterator, Sequence

from fodbids.group.processing import in_words
from fodbids.group.scanning import unlike
from fodbids.normative.sample import Facts
from fodbids.statistics.variables import listed

VOLUMES = "the number of weighted volumes"
_SAME_VOLUMES = 1.25  # a scan may have lost a few


def distinct(facts: Iterable[Facts]) -> list[Facts]:
    """Each set of facts once, in an order that tells nothing of the people's."""
    found = {repr(sorted(own.items())): dict(own) for own in facts}
    return [found[key] for key in sorted(found)]


def is_among(own: Facts, known: Sequence[Facts]) -> bool:
    """Whether a scan was made as one of the known was."""
    return any(not _differences(own, other) for other in known)


def departures(own: Facts, known: Sequence[Facts]) -> Iterator[str]:
    """Words for each fact that none of the known shares, though some of them have one."""
    for name, value in own.items():
        others = [other[name] for other in known if name in other]
        if others and not is_among({name: value}, [{name: other} for other in others]):
            theirs = listed([*dict.fromkeys(map(in_words, others))], 3)
            yield f"{name} is {in_words(value)}, against {theirs}"


def mixed(known: Sequence[Facts]) -> list[str]:
    """The names of the facts in which some of the known differ from others."""
    firsts = {name: value for own in reversed(known) for name, value in own.items()}
    return [*dict.fromkeys(name for own in known for name in _differences(own, firsts))]


def _differences(own: Facts, other: Facts) -> list[str]:
    return [
        name
        for name in unlike(own, other)
        if name != VOLUMES or not 1 / _SAME_VOLUMES <= own[name] / other[name] <= _SAME_VOLUMES
    ]
