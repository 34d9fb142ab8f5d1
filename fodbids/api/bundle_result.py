"""What `FitResult.bundles` returns."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np
import pandas as pd

from fodbids.api.arguments import in_keywords
from fodbids.bundles.files import tables
from fodbids.bundles.files.definitions import Selection
from fodbids.bundles.files.search import SCALARS, UNREGISTERED, Search, search_fit
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.errors import InputError
from fodbids.fitting.model import Fitted
from fodbids.io.derivatives import MaskedImage
from fodbids.io.naming import RunNames
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.settings import TrackSettings
from fodbids.spaces.normalise import anatomy, normalise

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram


@dataclass(frozen=True, eq=False)
class BundleResult:
    """A scan's named bundles and their profiles, as `FitResult.bundles` finds them.

    Attributes
    ----------
    warnings : tuple of str
        What is amiss with any bundle.
    streamlines : dict of str to StatefulTractogram
        Each bundle that is not missing, by a name such as ``AF_L``, in RAS+ millimetres.
    table : pandas.DataFrame
        One row for each bundle: its status, size, mean measures and asymmetry.
    profiles : pandas.DataFrame
        One row for each of a bundle's 100 nodes: its template coordinates and measures.

    See Also
    --------
    FitResult.bundles : Makes one, and has an example.
    """

    warnings: tuple[str, ...]
    _search: Search = field(repr=False)
    _model: str = field(repr=False)
    _source: str = field(repr=False)
    _reference: nib.Nifti1Image = field(repr=False)

    @cached_property
    def streamlines(self) -> dict[str, StatefulTractogram]:
        """Each bundle that is not missing."""
        from dipy.io.stateful_tractogram import Space, StatefulTractogram

        return {
            one.definition.name: StatefulTractogram(
                np.split(one.points, one.lengths.cumsum()[:-1]), self._reference, Space.RASMM
            )
            for one in self._search.bundles
            if len(one.lengths)
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table of whole bundles."""
        return self._frame(tables.bundle_rows(self._search.bundles), tables.BUNDLE_COLUMNS)

    @cached_property
    def profiles(self) -> pd.DataFrame:
        """The table of profiles."""
        return self._frame(tables.profile_rows(self._search.bundles), tables.PROFILE_COLUMNS)

    def _frame(self, rows: Iterable[Mapping[str, object]], usual: Collection[str]) -> pd.DataFrame:
        return pd.DataFrame(list(rows), columns=tables.columns_of(usual, self._search.bundles))

    def save(
        self,
        folder: str | Path,
        source: str | None = None,
        formats: Sequence[str] = TrackSettings.formats,
        *,
        masks: bool = False,
    ) -> list[Path]:
        """Write the tractograms and both tables, named as the command names them.

        Parameters
        ----------
        folder : str or Path
            It is made if it is absent.
        source : str, optional
            What starts each name; by default the entities of the scan's file name, or ``dwi``.
        formats : sequence of str
            Any of ``tck``, ``trk`` and ``trx``.
        masks : bool
            Whether each bundle's voxels are also written, as a NIfTI mask.

        Returns
        -------
        list of Path
            The files, sidecars included.
        """
        kinds = TrackSettings(formats=tuple(formats)).formats
        names = RunNames(Path(folder), source or self._source, flat=True)
        return self._search.write(names, self._model, kinds, {}, masks=masks)


def search_scan(
    fit: Fitted,
    images: Mapping[str, MaskedImage],
    selection: Selection,
    streamlines: int,
    seed: int,
    workers: Workers,
    lesion: np.ndarray | None = None,
) -> Search:
    """Register a fit by its `images` and find its bundles, or raise `InputError`.

    `lesion` is a boolean image on the scan's grid.
    """
    template = find_template(OFFLINE_SPACE).load()
    values = {name: images[name].values.astype(np.float32) for name in SCALARS}
    scan = anatomy(unmask(values["b0"], fit.mask), unmask(values["fa"], fit.mask), fit.mask)
    found = normalise(scan, fit.affine, *template, lesion, workers)
    search = Search(selection, reason=UNREGISTERED)
    if found.facts["Plausible"]:
        warps = (found.warp, template[2], found.inverse_warp)
        search = search_fit(
            fit,
            values,
            template,
            warps,
            selection,
            streamlines=streamlines,
            seed=seed,
            workers=workers,
            lesion=lesion,
        )
    if search.reason:
        raise InputError(in_keywords(search.facts["Reason"]))
    return search
