"""Training and fitting as all the experiments do them."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from fodbids.benchmark.data import Study
from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.estimators.contract import FitOptions, Weights
from fodbids.estimators.networks.design import Design
from fodbids.estimators.registry import MODELS
from fodbids.simulation.karimi import Protocol
from fodbids.training.labelled import LabelledScans
from fodbids.training.recipes import Recipe
from fodbids.training.simulated import Simulated, simulated_training
from fodbids.training.source import Source


@dataclass(frozen=True)
class Bench:
    """How a benchmark runs.

    Attributes
    ----------
    recipe : the training recipe of a model.
    models : the models to compare in place of the paper's; empty for the paper's.
    keep : `keep(model, key, train)` returns what `train(workers=, resume=, checkpoint=)`
        does, or once did for that JSON-ready key.
    shipped : the weights that the package has for a model.
    published : whether simulation is the papers' own, without our departures.
    """

    recipe: Callable[[str], Recipe]
    models: Sequence[str]
    seed: int
    workers: Workers
    keep: Callable[[str, object, Callable[..., Weights]], Weights]
    shipped: Callable[[str], Weights]
    published: bool = False

    def fit(
        self, model: str, scan: Scan, calibration: Calibration, weights: Weights | None = None
    ) -> np.ndarray:
        """(V, C) fODFs."""
        if MODELS[model].weights == "shipped":
            weights = self.shipped(model)
        options = FitOptions(self.workers, self.seed, weights)
        return MODELS[model].load()(scan, calibration, options).sh

    def on_simulation(self, model: str, protocol: Protocol) -> Weights:
        """A network trained on Karimi's simulator."""
        return self.on_examples(*simulated_training(model, protocol, published=self.published))

    def on_examples(self, design: Design, data: Simulated) -> Weights:
        """Any network, trained on any settings of the simulator."""
        return self._train(design, self.recipe(design.model), asdict(data), data, data)

    def simulated_for(self, model: str, scan: Scan, calibration: Calibration) -> Weights | None:
        """A network trained for a single-shell scan's protocol, if the model needs one."""
        if MODELS[model].weights != "trained":
            return None
        protocol = Protocol.nearest(scan.gradients, calibration.diffusivities, calibration.snr)
        return self.on_simulation(model, protocol)

    def on_study(
        self, design: Design, study: Study, shell: int, recipe: Recipe | None = None
    ) -> Weights:
        """A network trained on one shell of a study's training subjects."""
        training, validation = (
            LabelledScans(design, [replace(s, recording=s.recording.at_shell(shell)) for s in part])
            for part in (study.training, study.validation)
        )
        scans = (*study.training, *study.validation)
        content = [shell, [float(np.abs(scan.sh).sum(dtype=np.float64)) for scan in scans]]
        recipe = recipe or self.recipe(design.model)
        return self._train(design, recipe, content, training, validation)

    def _train(
        self, design: Design, recipe: Recipe, content: object, source: Source, validation: Source
    ) -> Weights:
        from fodbids.training.loop import train_network

        train = partial(
            train_network, design, recipe, source, seed=self.seed, validation=validation
        )
        return self.keep(design.model, [asdict(design), asdict(recipe), content, self.seed], train)
