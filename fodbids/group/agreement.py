"""How well models agree with a reference or with a rescan, over subjects."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import combinations

import numpy as np

from fodbids.core.statistics import holm, paired_tests
from fodbids.group.columns import Row

MEASURES = {
    "acc": "ACC",
    "jsd": "JSD (nats)",
    "symmetrised_kl": "Symmetrised KL (nats)",
    "waae": "WAAE (°)",
    "peak_angle": "Largest-peak angle (°)",
}
REGIONAL = {
    "log_count_correlation": "Log counts (r)",
    "edge_dice": "Edges (Dice)",
    "volume_correlation": "Volume (r)",
    "fa_correlation": "FA (r)",
    "fd_correlation": "Fibre density (r)",
}


@dataclass(frozen=True)
class Comparison:
    """Rows of measures, one for each model and each run or pair of runs."""

    name: str
    rows: Sequence[Row]

    @property
    def models(self) -> list[str]:
        """The models that have an included row."""
        return list(dict.fromkeys(row["model"] for row in self.rows if row["included"]))

    def by_subject(self, measure: str, model: str, paired_with: str | None = None) -> Row:
        """Each subject's mean over its included rows, or over those another model has too."""
        rows = [row for row in self.rows if row["included"] and _is_number(row[measure])]
        shared = {row["source"] for row in rows if row["model"] == (paired_with or model)}
        values = defaultdict(list)
        for row in rows:
            if row["model"] == model and row["source"] in shared:
                values[row["participant_id"]].append(row[measure])
        return {subject: float(np.mean(own)) for subject, own in sorted(values.items())}

    def tests(self) -> list[Row]:
        """Paired tests between every two models, with subjects as units."""
        rows = []
        for measure in MEASURES:
            family = [self._test(measure, *pair) for pair in combinations(self.models, 2)]
            for column in ("t_p", "wilcoxon_p"):
                adjusted = holm(np.array([row[column] for row in family]))
                for row, p in zip(family, adjusted, strict=True):
                    row[f"{column}_holm"] = float(p)
            rows += family
        return rows

    def _test(self, measure: str, first: str, second: str) -> Row:
        samples = (self.by_subject(measure, a, b) for a, b in ((first, second), (second, first)))
        result = paired_tests(*(np.array(list(sample.values())) for sample in samples))
        tested = {"analysis": self.name, "measure": measure, "first": first, "second": second}
        return tested | asdict(result)


def _is_number(value: float | None) -> bool:
    return value is not None and bool(np.isfinite(value))
