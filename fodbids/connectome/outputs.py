"""Write an atlas's derivatives for one run, and say what they show."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids import __version__
from fodbids.connectome import files
from fodbids.connectome.matrices import Connectome
from fodbids.connectome.regions import region_columns, region_table
from fodbids.io.derivatives import bids_uri, read_json_or_empty, write_json
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames, entities, sidecar_of, spatial_fields, xform_code
from fodbids.io.tsv import write_tsv
from fodbids.measures import describe


def write_labels(
    names: files.AtlasNames,
    labels: np.ndarray,
    affine: np.ndarray,
    regions: Mapping[int, str],
    about: Mapping[str, Any],
) -> list[Path]:
    """The label image, its names, and a sidecar that includes `about`."""
    path = names.labels
    save_image(path, labels, affine, xform_code(path.name))
    write_tsv(
        names.regions, ("index", "name"), ({"index": i, "name": n} for i, n in regions.items())
    )
    space = spatial_fields(path.name, voxel_sizes(affine), about["Sources"])
    write_json(sidecar_of(path), {**space, **about})
    return [path, names.regions, sidecar_of(path)]


def write_stats(
    path: Path, rows: Sequence[Mapping[str, Any]], sources: Sequence[str]
) -> list[Path]:
    """The regional table, and a sidecar that describes its columns."""
    columns = {
        name: {"Description": description, **({"Units": units} if units else {})}
        for name, (description, units) in region_columns(key for row in rows for key in row).items()
    }
    write_tsv(path, list(columns), rows)
    write_json(sidecar_of(path), {"Sources": list(sources), **columns})
    return [path, sidecar_of(path)]


def write_regional_means(
    run: RunNames,
    model: str,
    label_file: Path,
    mask: np.ndarray,
    maps: Mapping[str, np.ndarray],
    sources: Sequence[str],
) -> list[Path]:
    """The regional table of (V,) `maps`, over an image that `write_labels` wrote.

    `sources` are the maps' BIDS URIs. The table comes first in the result, and then its sidecar.
    """
    names = files.AtlasNames(run, entities(label_file.name)["seg"])
    labels, affine = files.read_labels(label_file)
    regions = files.read_regions(files.table_of(label_file))
    rows = region_table(labels[mask], regions, maps, float(abs(np.linalg.det(affine))))
    sources = [bids_uri(names.labels, {"": run.output_dir}), *sources]
    return write_stats(names.stats(model), rows, sources)


def add_regional_means(
    names: files.AtlasNames, model: str, mask: np.ndarray, maps: Mapping[str, np.ndarray]
) -> None:
    """Write a stored table again with the means of (V,) `maps`, in place of any added before."""
    path, labels = names.stats(model), files.read_labels(names.labels)[0]
    added = region_table(labels[mask], files.read_regions(names.regions), maps, 0)
    rows = [
        {name: row.get(name) for name in region_columns()} | {name: more[name] for name in maps}
        for row, more in zip(files.read_stats(path), added, strict=True)
    ]
    write_stats(path, rows, read_json_or_empty(sidecar_of(path)).get("Sources", ()))


class CountedAtlas:
    """An image that `write_labels` wrote, and the connectome that is summed over its regions."""

    def __init__(self, path: Path, weighted: bool = False) -> None:
        self.label = entities(path.name)["seg"]
        self._regions = files.read_regions(files.table_of(path))
        self.connectome = Connectome(*files.read_labels(path), list(self._regions), weighted)

    def write(
        self,
        run: RunNames,
        model: str,
        method: str,
        tractogram: Path,
        weights: np.ndarray | None = None,
    ) -> list[Path]:
        """Write each matrix with its sidecar, and return the matrices' paths."""
        names, here, paths = files.AtlasNames(run, self.label), {"": run.output_dir}, []
        further = {"fa": [run.tensor_map("fa")], "weighted": [files.weights_of(tractogram)]}
        for measure, matrix in self.connectome.matrices(weights).items():
            units = describe(measure).unit
            sources = [tractogram, names.labels, *further.get(measure, ())]
            sidecar = {
                "RelationshipMeasure": measure,
                "MeasureDescription": files.edge_description(measure),
                **({"MeasureUnits": units} if units else {}),
                "NodeFiles": [bids_uri(path, here) for path in (names.labels, names.regions)],
                "StorageFormat": "Full",
                "Weighted": True,
                "Directed": False,
                "ValidDiagonal": True,
                "NonNegative": True,
                "SearchRadius": self.connectome.radius,
                "Software": f"fodbids {__version__}",
                "Sources": [bids_uri(path, here) for path in sources],
            }
            paths.append(path := names.matrix(model, method, measure))
            files.write_matrix(path, matrix)
            write_json(sidecar_of(path), sidecar)
        return paths

    @property
    def facts(self) -> dict[str, Any]:
        """For the QC file."""
        count = self.connectome.matrices()["count"]
        joined = (count > 0) & ~np.eye(len(count), dtype=bool)
        alone = zip(self._regions.values(), (joined.sum(1) == 0).tolist(), strict=True)
        return {
            "Assigned": round(int(np.triu(count).sum()) / max(self.connectome.streamlines, 1), 4),
            "Density": round(int(joined.sum()) / max(joined.size - len(joined), 1), 4),
            "UnconnectedRegions": [name for name, is_alone in alone if is_alone],
        }

    @property
    def warnings(self) -> list[str]:
        """Sentences for the user."""
        warning = (
            f"No streamline joins two regions of {self.label}. Check in the report that its labels "
            "lie where the streamlines end."
        )
        return [] if self.facts["Density"] else [warning]
