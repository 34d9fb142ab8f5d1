"""Trace streamlines through a model's fODFs, straight to disk, and count them on the way."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from fodbids.connectome.files import weights_of
from fodbids.connectome.matrices import streamline_means
from fodbids.connectome.outputs import CountedAtlas
from fodbids.core.parallel import Workers
from fodbids.fitting.model import Fitted
from fodbids.interfaces.base import Product, StepOutputSpec
from fodbids.interfaces.fitted import FitInputSpec, FitStep
from fodbids.io.derivatives import bids_uri, write_json
from fodbids.io.naming import RunNames, sidecar_of
from fodbids.io.sidecars import tractogram_sidecar
from fodbids.io.tractograms import ReferenceGrid, write_tractograms, write_weights
from fodbids.settings import TrackSettings
from fodbids.tractography.tissues import TISSUES
from fodbids.tractography.whole_brain import Tractography

_Batch = tuple[np.ndarray, np.ndarray]
_WEIGHTS: dict[str, Any] = {
    "Description": "For each streamline, the cross-section of the fibres that it stands for",
    "Units": "mm^2",
}


class _TrackInputSpec(FitInputSpec):
    tracking = traits.Instance(TrackSettings, (), usedefault=True)
    seed = traits.Int(0, usedefault=True)
    label_files = InputMultiObject(File(exists=True), desc="from PlaceAtlas; they need fa_file")
    fa_file = File(exists=True)


class _TrackOutputSpec(StepOutputSpec):
    tractogram_files = traits.List(File(exists=True), desc="one per format")
    matrix_files = traits.List(File(exists=True), desc="every measure of each atlas")


class Track(FitStep):
    """Write one tractogram in every format asked for, any weights, and each atlas's matrices."""

    input_spec = _TrackInputSpec
    output_spec = _TrackOutputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        model, settings, fit = self.inputs.model, self.inputs.tracking, self.fitted()
        tracks = Tractography(
            fit.sh, fit.peaks, fit.mask, fit.affine, fit.maps, settings, self.inputs.seed, workers
        )
        atlases = [
            CountedAtlas(Path(path), settings.weights) for path in self.inputs.label_files or ()
        ]
        batches: Iterable[_Batch] = tracks.batches(workers)
        if atlases:
            batches = _counted(batches, atlases, self.volume("fa_file", fit), fit.affine)
        paths = [names.tractogram(model, settings.method, kind) for kind in settings.formats]
        grid = ReferenceGrid(fit.mask.shape, fit.affine)
        written, dropped = write_tractograms(paths, batches, grid, tracks.rules.step)

        counts = {"Count": written, "DroppedOutsideImage": dropped, "RandomSeed": self.inputs.seed}
        write_json(sidecar_of(paths[0]), self._sidecar(names, fit, tracks) | counts)
        weights, weighted = None, []
        if tracks.weights:
            if dropped:  # The tracker keeps to the mask, so this would be a fault in it.
                raise RuntimeError("streamlines left the image, and no longer match their weights")
            weights, weighted = tracks.weights.values, [weights_of(paths[0])]
            write_weights(weighted[0], weights, paths)
            sources = [paths[0], *(names.dwimap(model, param) for param in ("fod", "bias"))]
            about = {"Sources": [bids_uri(path, {"": names.output_dir}) for path in sources]}
            write_json(sidecar_of(weighted[0]), _WEIGHTS | tracks.weights.facts | about)
        matrices = [
            path
            for atlas in atlases
            for path in atlas.write(names, model, settings.method, paths[0], weights)
        ]
        facts, warnings = tracks.facts, tracks.warnings
        if atlases:
            facts["Connectomes"] = {atlas.label: atlas.facts for atlas in atlases}
            warnings += tuple(warning for atlas in atlases for warning in atlas.warnings)
        return Product(
            [*paths, *weighted, *matrices, *map(sidecar_of, [paths[0], *weighted, *matrices])],
            {"Streamlines": written, "Tracking": facts},
            warnings,
            outputs={"tractogram_files": paths, "matrix_files": matrices},
        )

    def _sidecar(self, names: RunNames, fit: Fitted, tracks: Tractography) -> dict[str, Any]:
        def uri(param: str) -> str:
            return bids_uri(names.dwimap(self.inputs.model, param), {"": names.output_dir})

        facts = tracks.facts
        sidecar = tractogram_sidecar(
            facts["Method"],
            tracks.rules.sidecar(),
            fod=uri("fod"),
            peaks=uri("peaks"),
            mask=bids_uri(names.mask, {"": names.output_dir}),
            tissues=[uri(name) for name in TISSUES if name in fit.maps and facts["TissueRules"]],
        )
        density = {"AcceptedStreamlines": self.inputs.tracking.count}
        counts = {key: facts[key] for key in ("Seeds", "Retried", "Dropped")}
        return sidecar | {"StreamlineReconstructionDensity": density, **counts}


def _counted(
    batches: Iterable[_Batch], atlases: Sequence[CountedAtlas], fa: np.ndarray, affine: np.ndarray
) -> Iterator[_Batch]:
    for batch in batches:
        means = streamline_means(*batch, fa, affine)
        for atlas in atlases:
            atlas.connectome.add(*batch, *means)
        yield batch
