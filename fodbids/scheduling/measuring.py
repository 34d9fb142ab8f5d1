"""Add the user's maps and those of microstructure to a run's tables.

This works on what was published, so a map joins a finished run without a fit or tracking.
"""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.anatomy.files.aligned import AnatomyNames
from fodbids.anatomy.imitation import Contrasts
from fodbids.bundles.files.tables import add_measures
from fodbids.connectome.files import AtlasNames
from fodbids.connectome.outputs import add_regional_means
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.io.derivatives import bids_uri, write_images
from fodbids.io.freesurfer import open_volume
from fodbids.io.images import load_image
from fodbids.io.naming import entities, sidecar_of
from fodbids.io.qc import Record, further_maps
from fodbids.io.stored import StoredRun
from fodbids.io.templates import find_template, space_label
from fodbids.maps.patterns import MapPattern
from fodbids.maps.placing import Target, place_map
from fodbids.scheduling.fingerprints import digest, portable
from fodbids.scheduling.plan import Task
from fodbids.scheduling.provenance import measures_provenance
from fodbids.spaces.files import InTemplate

logger = logging.getLogger(__name__)


def measure_maps(task: Task, record: Record) -> bool:
    """Bring the maps and the tables of a used run up to date; return whether any was not."""
    placed = [_place(task, record, pattern) for pattern in task.plan.settings.maps]
    for entry in record.content.get("Maps", {}).values():
        record.content["Warnings"] += [
            text for text in entry["Warnings"] if text not in record.content["Warnings"]
        ]
    maps = further_maps(task.names, record.content)
    key = digest(portable([*maps.values()])) if maps else None
    stale = {
        model: entry
        for model, entry in record.models.items()
        if model in _stored(record).models and entry["Fingerprint"].get("Measures") != key
    }
    if stale:
        mask = load_image(task.names.mask)[0] > 0
        values = {name: load_image(path)[0][mask] for name, path in maps.items()}
        for model, entry in stale.items():
            _tabulate(_stored(record), model, mask, values)
            entry["Fingerprint"] |= {"Measures": key}
            entry["Provenance"] |= {"Measures": measures_provenance(record.content)}
    if placed or stale:
        record.save()
    return any(placed) or bool(stale)


def _stored(record: Record) -> StoredRun:
    """The run as the record has it now, saved or not."""
    run = StoredRun(record.names)
    run.qc = record.content
    return run


def _tabulate(run: StoredRun, model: str, mask: np.ndarray, maps: Mapping[str, np.ndarray]) -> None:
    if run.has_bundle_tables(model):
        add_measures(run.names, model, maps)
    for atlas in run.atlases(model):
        add_regional_means(AtlasNames(run.names, atlas), model, mask, maps)


def _place(task: Task, record: Record, wanted: MapPattern) -> bool:
    """Write one map on the scan's grid, unless it is there. A bad one costs only its column."""
    entries, path = record.content.setdefault("Maps", {}), task.names.user_map(wanted.name)
    earlier, files = entries.get(wanted.name, {}), [path, sidecar_of(path)]
    entry: dict[str, Any]
    try:
        source = wanted.find(task.run.subject, task.run.session)
        key = digest(task.scan_key, portable(source))
        if earlier.get("Fingerprint") == key and all(map(Path.is_file, files)):
            return False
        logger.info("%s: placing the map %s", task.run.source, wanted.name)
        target = _target(task, record)
        placed = place_map(open_volume(source), target)
        shared = {"Sources": [bids_uri(source, task.plan.datasets)]}
        image, scan = placed.image(task.names, wanted.name), target.scan
        _list(record, write_images([image], scan.mask, scan.affine, shared, Workers()))
        entry = placed.facts | {"Fingerprint": key, "Warnings": placed.warnings}
    except InputError as error:
        entry = {"Reason": str(error), "Warnings": [f"There is no column {wanted.name}: {error}."]}
        outputs, gone = record.content["Outputs"], [file.name for file in files]
        outputs[:] = [name for name in outputs if name not in gone]
        for file in files:
            file.unlink(missing_ok=True)
    outdated, warnings = earlier.get("Warnings", ()), record.content["Warnings"]
    warnings[:] = [text for text in warnings if text not in outdated]
    entries[wanted.name] = entry
    return entry != earlier


def _list(record: Record, files: Sequence[Path]) -> None:
    record.content["Outputs"] = [
        *dict.fromkeys(record.content["Outputs"] + [f.name for f in files])
    ]


def _target(task: Task, record: Record) -> Target:
    names, run = task.names, _stored(record)
    maps = (names.reference, names.tensor_map("fa"), names.tensor_map("md"))
    b0, fa, md = (load_image(path)[0] for path in maps)

    def listed(path: Path) -> Path | None:
        return path if path.name in record.content["Outputs"] else None

    def to_anatomy() -> np.ndarray | None:
        space = record.content.get("Anatomy", {}).get("Space", "")
        path = listed(AnatomyNames(names, space).inverse_transform)
        return np.loadtxt(path) if path else None

    def in_template(space: str) -> np.ndarray | None:
        """A registration at any resolution serves. Without one, the scan is registered now."""
        spaces, label = record.content.setdefault("Spaces", {}), space_label(space)
        label = next((known for known in spaces if known.partition("_res-")[0] == label), label)
        if not (label in spaces and listed(run.in_space(label).inverse_warp)):
            template = find_template(space, fetch=task.plan.settings.fetch_templates)
            own = InTemplate(names, template, Workers(task.plan.threads), task.template_stem)
            files, spaces[label] = own.register(*maps[:2], names.mask, listed(names.lesion))
            _list(record, files)
        warp = run.in_space(label).inverse_warp
        return load_image(warp)[0] if spaces[label]["Plausible"] else None

    space = entities(names.source).get("space", "")
    return Target(Contrasts.of(b0, fa, md, *run.grid), space, to_anatomy, in_template)
