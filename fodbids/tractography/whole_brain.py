"""A model's whole-brain tractogram, as the command and the Python API both make it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.settings import TrackSettings
from fodbids.tractography.seeding import evened, seed_odds
from fodbids.tractography.stepping import IN_FLUID, IN_WHITE, KEPT, RETRIED, TOO_LONG, TOO_SHORT
from fodbids.tractography.tissues import WHITE, find_tissues
from fodbids.tractography.tracking import Rules, Tracker, default_rules
from fodbids.tractography.weights import WeightFit, Weights

_DROPPED = {"TooShort": TOO_SHORT, "TooLong": TOO_LONG, "Fluid": IN_FLUID, "WhiteMatter": IN_WHITE}
_LEAST_PASSING = 0.2  # of the streamlines that the tissue rules judge
_LEAST_KEPT = 0.02  # of all seeds


class Tractography:
    """Streamlines through (V, C) fODFs, under tissue rules if the model's `maps` allow them.

    `rules`, `facts`, `warnings` and any `weights` describe the tractogram once `batches` is
    exhausted. Weights need the model's `bias`, which makes its fODFs comparable between people.
    """

    def __init__(
        self,
        sh: np.ndarray,
        peaks: np.ndarray,
        mask: np.ndarray,
        affine: np.ndarray,
        maps: Mapping[str, np.ndarray],
        settings: TrackSettings,
        seed: int,
        workers: Workers | None = None,
    ) -> None:
        self._peaks, self._mask, self._settings, self._seed = peaks, mask, settings, seed
        self._plain = default_rules(mask, affine, settings.cutoff, settings.method)
        self._offered, self._tracker = (workers or Workers()).together(
            lambda: find_tissues(sh, mask, affine, maps) if settings.tissue_rules else None,
            lambda: Tracker(sh, peaks, mask, affine, settings.method, self._plain),
        )
        self.weights: Weights | None = None
        self._weighing = None
        if settings.weights and "bias" in maps:
            self._weighing = WeightFit(sh / maps["bias"][:, None], peaks, mask, affine)

    @property
    def rules(self) -> Rules:
        """The step, lengths and amplitude in use."""
        return self._tracker.rules

    def batches(self, workers: Workers) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (P, 3) float32 world points and (S,) point counts, until there are enough."""
        odds = self._try_tissues(workers)
        if odds is None:
            self._tracker.tissues, self._tracker.rules = None, self._plain
            odds = seed_odds(self._peaks, self.rules.cutoff, None)
        batches = self._tracker.batches(odds, self._settings.count, self._seed, workers)
        for batch in workers.ahead(batches):
            if self._weighing:
                self._weighing.add(*batch)
            yield batch
        if self._weighing:
            self.weights = self._weighing.solve()

    @property
    def facts(self) -> dict[str, Any]:
        """What became of the seeds, for the QC file."""
        fates, tissues = self._tracker.fates.tolist(), self._tracker.tissues
        return {
            "Method": self._settings.method,
            "TissueRules": tissues is not None,
            "Gliding": 0.0,  # the QC record never loses a key
            "Seeds": sum(fates),
            "Kept": fates[KEPT] + fates[RETRIED],
            "Retried": fates[RETRIED],
            "Dropped": {name: fates[fate] for name, fate in _DROPPED.items()},
            **({"Weights": self.weights.facts} if self.weights else {}),
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences for the user."""
        facts, found = self.facts, []
        if self._offered and not facts["TissueRules"]:
            found.append(
                "Few streamlines would run through white matter to grey matter or to the edge of "
                "the mask, so the tissue maps were not used for tracking: streamlines may end "
                "anywhere. That is usual in a phantom; in a brain, check the maps and the mask."
            )
        if facts["Kept"] < self._settings.count:
            found.append(
                f"Only {facts['Kept']} of {self._settings.count} streamlines were found: few fODFs "
                f"reach --tracking-cutoff {self.rules.cutoff:g}, or the mask is too small to "
                "track in."
            )
        if self._settings.weights and not self._weighing:
            found.append(
                "The streamlines have no weights, as this model's fODFs do not measure the amount "
                "of fibres. Those of deep, csd and msmt do."
            )
        return tuple(found)

    def _try_tissues(self, workers: Workers) -> np.ndarray | None:
        """The seeds' odds under the tissue rules, unless a trial shows that few would pass."""
        if not self._offered:
            return None
        odds = seed_odds(self._peaks, self.rules.cutoff, self._offered.seeds)
        if not odds.any():
            return None
        # Length need no longer weed out noise, so short association fibres can be kept.
        self._tracker.rules = replace(self._plain, min_length=self._plain.min_length / 2)
        self._tracker.tissues = self._offered
        points, fates = self._tracker.trial(odds, self._seed, workers)
        kept, refused = fates[[KEPT, RETRIED]].sum(), fates[[IN_FLUID, IN_WHITE]].sum()
        if kept < max(_LEAST_PASSING * (kept + refused), _LEAST_KEPT * fates.sum()):
            return None
        white = self._offered.field[:, WHITE]
        return evened(odds, points, white, self._mask, self._tracker.affine, workers)
