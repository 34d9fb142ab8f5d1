"""Choose the field maps of a run, from names, sidecars and headers alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.correction.fieldmaps.catalogue import Catalogue, Entry
from fodbids.correction.fieldmaps.metadata import (
    DIRECTIONS,
    NOMINAL_READOUT,
    encoding_of,
    hertz_per_unit,
    listed,
    merged_sidecars,
    readout_time,
    seconds_of,
)
from fodbids.correction.fieldmaps.sources import (
    Candidate,
    GradientEcho,
    Opposed,
    OpposedPair,
    Sources,
)
from fodbids.correction.susceptibility.field import Encoding, are_opposed
from fodbids.errors import InputError
from fodbids.io.images import open_image
from fodbids.io.naming import entities
from fodbids.io.runs import Run

_MAPS = ("fieldmap", "phasediff", "phase1")
_MOST_CANDIDATES = 3


def find_fieldmap(run: Run) -> Sources:
    """What can undistort one part of a run. Faults are reported in `missing`, not raised."""
    try:
        if not run.dataset or not run.dwi.is_relative_to(run.dataset):
            raise InputError("the scan is not in a BIDS dataset")
        return _Search(run, Catalogue(run.dataset, run.dwi)).sources()
    except (InputError, OSError) as error:
        return Sources(missing=_not_corrected([str(error)]))


def _not_corrected(reasons: list[str]) -> str:
    return f"Susceptibility distortion was not corrected: {'; '.join(dict.fromkeys(reasons))}."


@dataclass(frozen=True, eq=False)
class _Readout:
    """How an echo-planar image was read: its world `direction`, and its time if that is given."""

    letter: str
    seconds: float | None
    direction: np.ndarray

    @classmethod
    def of(cls, path: Path, metadata: dict[str, Any]) -> "_Readout":
        letter = metadata.get("PhaseEncodingDirection")
        if letter not in DIRECTIONS:
            state = "no" if letter is None else "an invalid"
            raise InputError(f"{path.name} has {state} PhaseEncodingDirection")
        image, encoding = open_image(path), encoding_of(letter)
        seconds = readout_time(metadata, image.grid[encoding.axis])
        return cls(letter, seconds, encoding.direction(image.affine))

    def encoding(self, otherwise: float | None = None) -> Encoding:
        return encoding_of(self.letter, self.seconds or otherwise)


class _Search:
    """Gathers candidates in order of merit, and the reasons why other images are none."""

    def __init__(self, run: Run, catalogue: Catalogue) -> None:
        self._run, self._catalogue = run, catalogue
        self._metadata = merged_sidecars(run.sidecars)
        linked = catalogue.linked(self._metadata)
        self._linked = [entry for entry in linked if self._same_sitting(entry)]
        self._found: list[tuple[Candidate, list[Entry]]] = []
        self._reasons: list[str] = []
        self._foreign = [entry for entry in linked if entry not in self._linked]

    def sources(self) -> Sources:
        catalogue = self._catalogue
        if not (self._linked or catalogue.runs):
            return self._nothing(None)
        try:
            own = _Readout.of(self._run.dwi, self._metadata)
        except InputError as error:
            self._reasons.append(str(error))
            return self._nothing(None)
        epis = [entry for entry in self._linked if entry.suffix in ("epi", "dwi", "sbref")]
        runs = [entry for entry in catalogue.runs if entry not in epis]
        readouts = self._readouts(
            sorted(epis, key=self._distance) + sorted(runs, key=self._distance)
        )
        for entry, readout in readouts.items():
            if are_opposed(own.direction, readout.direction):
                self._found.append((self._opposed(entry, readout, own), [entry]))
            elif entry in epis:
                self._reasons.append(f"{entry.path.name} is not opposed to the scan")
        if not self._found:
            self._pairs({entry: readouts[entry] for entry in epis if entry in readouts}, own)
        for entry in sorted(self._linked, key=self._distance):
            if entry.suffix in _MAPS:
                with self._considering():
                    self._need_time(own)
                    self._found.append(self._gradient_echo(entry))
        if not self._found:
            return self._nothing(own.encoding())
        candidates, used = zip(*self._found[:_MOST_CANDIDATES], strict=True)
        files = [p for entries in used for e in entries for p in (e.path, e.bval, *e.sidecars) if p]
        return Sources(own.encoding(), candidates, tuple(dict.fromkeys(files)))

    def _nothing(self, encoding: Encoding | None) -> Sources:
        """Why there is no candidate. That is a warning if some image was meant to be one."""
        near = filter(self._catalogue.is_near, self._catalogue.fieldmaps)
        meant = [
            f"{entry.path.name} is of another session, whose shim and field differ"
            for entry in self._foreign[:1]
        ] + [
            f'{entry.path.name} has "{target}" in its IntendedFor, and there is no such scan'
            for entry in ([] if self._linked else near)
            for target in self._catalogue.strays(entry)[:1]
        ]
        reasons = (
            self._reasons + meant if meant or (self._linked and self._reasons) else self._unlinked()
        )
        missing = _not_corrected(reasons)
        return Sources(
            encoding, missing=missing, warnings=(missing,) if meant or self._linked else ()
        )

    def _same_sitting(self, entry: Entry) -> bool:
        """An image of another session must show by its shim that the head was not taken out."""
        if self._catalogue.is_near(entry) or "ses" not in entry.entities:
            return True
        return bool(shim := entry.metadata.get("ShimSetting")) and shim == self._metadata.get(
            "ShimSetting"
        )

    @contextmanager
    def _considering(self) -> Iterator[None]:
        """Keep the reason why an image cannot be used."""
        try:
            yield
        except InputError as error:
            self._reasons.append(str(error))

    def _readouts(self, entries: list[Entry]) -> dict[Entry, _Readout]:
        readouts = {}
        for entry in entries:
            with self._considering():
                entry.check_sidecars()
                readouts[entry] = _Readout.of(entry.path, entry.metadata)
        return readouts

    def _distance(self, entry: Entry) -> tuple[bool, bool, bool, int]:
        """Least for an image of the same session and shim whose name is most like the scan's."""
        differing = entry.entities.items() ^ entities(self._run.dwi.name).items()
        far = not self._catalogue.is_near(entry)
        return far, self._reshimmed(entry), entry.suffix == "sbref", len(differing)

    def _reshimmed(self, entry: Entry) -> bool:
        shims = [metadata.get("ShimSetting") for metadata in (self._metadata, entry.metadata)]
        return all(shims) and shims[0] != shims[1]

    def _opposed(self, entry: Entry, readout: _Readout, partner: _Readout) -> Opposed:
        notes, encoding = [], readout.encoding(partner.seconds)
        if not partner.seconds:
            encoding = encoding_of(readout.letter)
            notes.append(
                f"The scan has no TotalReadoutTime, so {NOMINAL_READOUT} s was assumed for it and "
                f"for {entry.path.name}. If their times are equal, only the scale of the field in "
                "Hz is affected."
            )
        elif not readout.seconds:
            notes.append(f"{entry.path.name} has no TotalReadoutTime; the scan's was assumed.")
        if self._reshimmed(entry):
            notes.append(f"{entry.path.name} has another ShimSetting, so its field may differ.")
        return Opposed(entry.path, encoding, entry.bval, " ".join(notes) or None)

    def _pairs(self, readouts: dict[Entry, _Readout], own: _Readout) -> None:
        for pair in combinations(readouts, 2):
            first, second = (readouts[entry] for entry in pair)
            if are_opposed(first.direction, second.direction):
                with self._considering():
                    self._need_time(own)
                    if not (first.seconds and second.seconds):
                        names = " and ".join(entry.path.name for entry in pair)
                        raise InputError(f"{names} need a TotalReadoutTime")
                    both = (Opposed(e.path, readouts[e].encoding(), e.bval) for e in pair)
                    self._found.append((OpposedPair(*both), list(pair)))

    def _need_time(self, own: _Readout) -> None:
        if not own.seconds:
            raise InputError(
                f"{self._run.dwi.name} has neither TotalReadoutTime nor EffectiveEchoSpacing, "
                "in seconds"
            )

    def _gradient_echo(self, entry: Entry) -> tuple[GradientEcho, list[Entry]]:
        name, beside = entry.path.name, self._catalogue.beside
        magnitudes = [beside(entry, "magnitude" + number) for number in ("1", "", "2")]
        magnitude = next(filter(None, magnitudes), None)
        used = [entry, *filter(None, magnitudes)]
        picture = magnitude.path if magnitude else None
        if entry.suffix != "phase1" and (hertz := hertz_per_unit(entry.metadata)):
            return GradientEcho((entry.path,), picture, hertz=hertz), used
        if entry.suffix == "fieldmap":
            raise InputError(f"{name} needs Units of Hz, rad/s or T")
        if entry.suffix == "phasediff":
            phases, keys = [entry], "EchoTime1 and EchoTime2"
            times = [seconds_of(entry.metadata, f"EchoTime{number}") for number in (1, 2)]
        elif second := beside(entry, "phase2"):
            phases, keys = [entry, second], "its EchoTime and that of phase2"
            times = [seconds_of(phase.metadata, "EchoTime") for phase in phases]
        else:
            raise InputError(f"{name} has no phase2 image beside it")
        if not times[0] or not times[1] or times[0] == times[1]:
            raise InputError(f"{name} needs two different times in seconds, {keys}")
        images = tuple(phase.path for phase in phases)
        return GradientEcho(images, picture, times[1] - times[0]), used + phases

    def _unlinked(self) -> list[str]:
        """Why nothing is linked to the run."""
        catalogue = self._catalogue
        near = [
            e for e in catalogue.fieldmaps if catalogue.is_near(e) and e.suffix in ("epi", *_MAPS)
        ]
        for entry in near:
            with self._considering():
                entry.check_sidecars()
        if wanted := listed(self._metadata, "B0FieldSource"):
            reason = (
                f"no image in fmap or dwi has the B0FieldIdentifier {', '.join(sorted(wanted))}"
            )
        elif near and listed(near[0].metadata, "IntendedFor"):
            reason = f"the IntendedFor of {near[0].path.name} names other scans only"
        elif near:
            reason = (
                f"{near[0].path.name} is not linked to the scan; add IntendedFor to its sidecar, "
                "or B0FieldIdentifier there and B0FieldSource to the scan's"
            )
        else:
            reason = "the session has no field map and no run of opposite phase encoding"
        return [*self._reasons, reason]
