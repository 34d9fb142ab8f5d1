"""A design as MRtrix3's `fixelcfestats` takes it, and the script that runs it."""

from pathlib import Path

import numpy as np

from fodbids.errors import InputError
from fodbids.io.derivatives import write_text
from fodbids.statistics.design import LEAST_SUBJECTS, Design
from fodbids.statistics.permutation import Exchanges

_SHUFFLES = 5000  # as MRtrix3's default
_SCRIPT = """#!/bin/sh
# Run this in its own folder. The results go to ../{name}_stats, which must be new.
set -e
if ! fixelcfestats __print_full_usage__ | grep -q '^ARGUMENT contrast'; then
    echo "This needs MRtrix3 3.0.x. Later versions take contrast.txt by an option." >&2
    exit 1
fi
out=../{name}_stats
mkdir $out
fixelconnectivity . tracks.tck $out/matrix
fixelfilter . smooth $out/smooth -matrix $out/matrix
for measure in fd log_fc fdc; do
    fixelcfestats $out/smooth files_$measure.txt design.txt contrast.txt $out/matrix \\
        $out/$measure {options} "$@"
done
"""


def write_design(folder: Path, design: Design) -> list[str]:
    """Write the design's files and `run.sh`, and return the options that it passes.

    The tested columns come first. One contrast is tested in both directions, several by F.
    """
    matrix = np.hstack([design.tested, design.nuisance * np.sqrt(len(design.subjects))])
    contrasts = np.eye(len(design.contrasts), matrix.shape[1])
    files = {"design": matrix, "contrast": contrasts}
    if len(contrasts) == 1:
        files["contrast"], options = np.vstack([contrasts, 0 - contrasts]), ["-strong"]
    else:
        files["ftests"], options = np.ones((1, len(contrasts))), ["-fonly", "-ftests", "ftests.txt"]
    shuffling, errors = _shuffling(design)
    for name, rows in shuffling.items():
        options += [f"-{name}", f"{name}.txt"]
        files[name] = rows.reshape(len(matrix), -1) + 1
    options += ["-errors", errors]
    for name, rows in files.items():
        lines = (" ".join(f"{value:.10g}" for value in row) + "\n" for row in rows.tolist())
        write_text(folder / f"{name}.txt", "".join(lines))
    write_text(folder / "run.sh", _SCRIPT.format(name=folder.name, options=" ".join(options)))
    return options


def _shuffling(design: Design) -> tuple[dict[str, np.ndarray], str]:
    """Each option's numbers from 0, a row for each subject; and the kind of errors.

    Permutations assume equal variances, and flips of sign do not. So signs are flipped wherever
    MRtrix3 can, which is not for families of different sizes.
    """
    found, sizes = {}, np.bincount(design.families)
    if (variance := _variance_groups(design)).any():
        found["variance"] = variance
    if sizes.max() == 1:
        return found | ({"exchange_within": design.sites} if design.sites.any() else {}), "ise"
    if sizes.min() == sizes.max():
        return found | {"exchange_whole": design.families}, "ise"
    if design.paired:
        raise InputError("MRtrix3 cannot test a change in families of different sizes")
    return found | {"permutations": _permutations(design)}, "ee"


def _variance_groups(design: Design) -> np.ndarray:
    """Each group at each site, or failing that the groups or the sites, if none is too small."""
    groups = np.unique(design.groups, return_inverse=True)[1]
    for cells in (groups * (design.sites.max() + 1) + design.sites, groups, design.sites):
        _, codes, counts = np.unique(cells, return_inverse=True, return_counts=True)
        if counts.min() >= LEAST_SUBJECTS:
            return codes
    return np.zeros_like(groups)


def _permutations(design: Design) -> np.ndarray:
    """(N, shuffles), the true order first."""
    exchanges, rng = Exchanges(design), np.random.default_rng(0)
    orders = (exchanges.order(rng) for _ in range(_SHUFFLES - 1))
    return np.column_stack([np.arange(len(design.subjects)), *orders])
