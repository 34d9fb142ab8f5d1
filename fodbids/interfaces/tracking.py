"""Trace streamlines through a model's fODFs, straight to disk."""

from pathlib import Path

from nipype.interfaces.base import traits

from fodbids.core.parallel import Workers
from fodbids.core.tracking import default_rules, track
from fodbids.interfaces.base import Product, Step, StepInputSpec, unstash
from fodbids.io.derivatives import bids_uri, write_json
from fodbids.io.naming import RunNames, sidecar_of
from fodbids.io.sidecars import tractogram_sidecar
from fodbids.io.tractograms import Grid, write_tractograms
from fodbids.settings import TrackSettings


class _TrackInputSpec(StepInputSpec):
    fit = traits.Instance(Path, mandatory=True, desc="the stash of Estimate")
    model = traits.Str(mandatory=True)
    tracking = traits.Instance(TrackSettings, mandatory=True)
    seed = traits.Int(mandatory=True)


class Track(Step):
    """Write one tractogram in every format asked for, with one sidecar."""

    input_spec = _TrackInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        model, tracking, seed = self.inputs.model, self.inputs.tracking, self.inputs.seed
        sh, peaks, mask, affine = unstash(self.inputs.fit)
        rules = default_rules(mask, affine, tracking.cutoff, tracking.method)
        batches = track(
            sh,
            peaks,
            mask,
            affine,
            method=tracking.method,
            count=tracking.count,
            seed=seed,
            workers=workers,
            rules=rules,
        )
        paths = [names.tractogram(model, tracking.method, kind) for kind in tracking.formats]
        written, dropped = write_tractograms(paths, batches, Grid(mask.shape, affine))

        here = {"": names.output_dir}
        sidecar = tractogram_sidecar(
            tracking.method,
            rules.sidecar(),
            fod=bids_uri(names.dwimap(model, "fod"), here),
            peaks=bids_uri(names.dwimap(model, "peaks"), here),
            mask=bids_uri(names.mask, here),
        )
        counts = {"Count": written, "DroppedOutsideImage": dropped, "RandomSeed": seed}
        write_json(sidecar_of(paths[0]), sidecar | counts)
        warnings = []
        if dropped:
            warnings.append(f"{dropped} streamlines left the image and were dropped.")
        if written + dropped < tracking.count:
            warnings.append(
                f"Only {written} of {tracking.count} streamlines were found: few fODFs reach "
                f"--tracking-cutoff {rules.cutoff:g}, or the mask is too small to track in."
            )
        return Product([*paths, sidecar_of(paths[0])], {"Streamlines": written}, tuple(warnings))
