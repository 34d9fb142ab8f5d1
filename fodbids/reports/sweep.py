"""The picture of a structure-tensor sweep: one row per phantom, one column per score."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fodbids.io.atomic import replacing

_SCORES = {
    "acc": ("ACC", "viridis"),
    "jsd": ("JSD", "viridis_r"),
    "waae": ("Peak error (°)", "viridis_r"),
    "auc": ("AUC of FA", "viridis"),
}


def draw_sweep(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Draw rows that run over phantom, then sigma_d, then sigma_n. Bright is good."""
    names, across, up = (
        list(dict.fromkeys(row[key] for row in rows)) for key in ("phantom", "sigma_d", "sigma_n")
    )
    shape = len(names), len(across), len(up)
    wrong = np.reshape([row["peaks"] != row["reference_peaks"] for row in rows], shape)
    figure = Figure((12, 0.8 + 2.1 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), len(_SCORES), squeeze=False, sharex=True, sharey=True)
    for column, (key, (title, colours)) in zip(panels.T, _SCORES.items(), strict=True):
        values = np.where(wrong, np.nan, np.reshape([row[key] for row in rows], shape))
        for panel, table in zip(column, values, strict=True):
            panel.set_facecolor("0.6")
            figure.colorbar(panel.pcolormesh(across, up, table.T, cmap=colours), ax=panel)
        column[0].set_title(title)
        column[-1].set_xlabel("σ_d (µm)")
    for panel, name in zip(panels[:, 0], names, strict=True):
        panel.set_ylabel(f"{name}\nσ_n (µm)")
    figure.suptitle("Bright is better; grey has the wrong number of peaks")
    with replacing(path) as partial:
        figure.savefig(partial)
