"""Tables 1 and 2 of Yao et al. (2023)."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fodbids.benchmark.bench import Bench
from fodbids.benchmark.data import Study
from fodbids.benchmark.table import Cell, Results, Spread
from fodbids.core import metrics
from fodbids.core.calibration import calibrate
from fodbids.core.scan import unmask
from fodbids.core.statistics import paired_tests
from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.estimators.networks.design import YAO, Design
from fodbids.training.augmentation import shell_subsets
from fodbids.training.cohort import Labelled

_Variant = tuple[dict[str, Cell], str, Weights | None]


def table1(bench: Bench, study: Study) -> Results:
    """Agreement with CSD, and between a scan and its rescan."""
    study = replace(study, test=[scan for scan in study.test if scan.rescan])
    if not study.test:
        raise InputError("yao1 needs test subjects with two scans each")

    def scores(labelled: Labelled, model: str, weights: Weights | None) -> list[float]:
        assert labelled.rescan
        sh = bench.fit(model, labelled.recording.single, labelled.calibration, weights)
        rescan = labelled.rescan.single
        reached = rescan.b0 > 0
        rescan = replace(rescan, signal=rescan.signal[reached], mask=unmask(reached, rescan.mask))
        again = bench.fit(model, rescan, calibrate(rescan), weights)
        return [
            np.nanmean(metrics.acc(sh, labelled.sh)[labelled.white]),
            np.nanmean(metrics.acc(sh[reached], again)[labelled.white[reached]]),
        ]

    caption = "ACC in white matter with the scan's CSD, and with the same model on the rescan"
    return _table(bench, study, caption, ("ACC with CSD", "Rescan consistency"), scores)


def table2(bench: Bench, study: Study) -> Results:
    """Agreement between a shell and its smallest augmentation subset."""

    def scores(labelled: Labelled, model: str, weights: Weights | None) -> list[float]:
        scan = labelled.recording.single
        subsets, _ = shell_subsets(scan.gradients)
        if not subsets:
            raise InputError(f"{labelled.recording.name}: has too few directions for yao2")
        kept = scan.gradients.is_b0
        kept[np.flatnonzero(~kept)[min(subsets, key=len)]] = True
        whole, part = (
            bench.fit(model, given, labelled.calibration, weights)
            for given in (scan, scan.take(kept))
        )
        return [np.nanmean(metrics.acc(part, sh)[labelled.white]) for sh in (labelled.sh, whole)]

    caption = (
        "ACC in white matter of the fit to fewer directions, with the whole shell's CSD and with "
        "the same model on the whole shell"
    )
    return _table(bench, study, caption, ("ACC with CSD", "Subset consistency"), scores)


def _table(
    bench: Bench,
    study: Study,
    caption: str,
    columns: tuple[str, str],
    scores: Callable[[Labelled, str, Weights | None], list[float]],
) -> Results:
    rows, consistencies = [], []
    paired = any(scan.rescan for scan in study.training)
    note = "" if paired else " No training subject has a second scan: the rescan loss is unused."
    for cells, model, weights in _variants(bench, study):
        measured = np.transpose([scores(labelled, model, weights) for labelled in study.test])
        agreement, consistency = map(study.by_subject, measured)
        consistencies.append(consistency)
        cells[columns[0]], cells[columns[1]] = Spread.of(agreement, 3), Spread.of(consistency, 3)
        cells["Wilcoxon p against csd"] = paired_tests(consistency, consistencies[0]).wilcoxon_p
        rows.append(cells)
    return Results(f"{caption}; mean ± SD over test subjects.{note}", rows)


def _variants(bench: Bench, study: Study) -> Iterator[_Variant]:
    """CSD, then each network plain, with the rescan loss, and with augmentation as well."""
    yield {"Model": "csd", "Rescan loss": "n/a", "Augmentation": "n/a"}, "csd", None
    for model in YAO:
        full = bench.recipe(model)
        for rescans, augment in ((False, False), (True, False), (True, True)):
            recipe = replace(full, rescan_weight=full.rescan_weight * rescans, augment=augment)
            shell = study.test[0].recording.shell
            cells: dict[str, Cell] = {
                "Model": model,
                "Rescan loss": "yes" if rescans else "no",
                "Augmentation": "yes" if augment else "no",
            }
            yield cells, model, bench.on_study(Design.published(model), study, shell, recipe)
