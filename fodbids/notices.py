"""What a reader of results must be told."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    """A warning at the top of a page. Grave ones mean that results are missing or wrong."""

    about: str
    text: str
    grave: bool = False
