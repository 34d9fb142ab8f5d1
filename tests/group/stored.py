"""Small studies as the participant level leaves them, with effects that are known."""

import json

import numpy as np
import pandas as pd
from lxml import html
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.bundles.files.tables import BUNDLE_COLUMNS, MEASURES, PROFILE_COLUMNS
from fodbids.cli.main import main
from fodbids.connectome.files import AtlasNames, write_matrix
from fodbids.connectome.outputs import write_stats
from fodbids.core import harmonics
from fodbids.io.derivatives import write_json
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames
from fodbids.io.tsv import write_tsv
from fodbids.spaces.sampling import grid_points

SHAPE, PATIENTS = (12, 10, 10), range(7, 13)
GRID = from_matvec(2 * Rotation.from_rotvec([0, 0, 0.3]).as_matrix(), [-10, -12, -8])
LESION = np.s_[2:6, 3:7, 3:7]
BUNDLES = [("CST", "L"), ("CST", "R"), ("MCP", "")]
DEGREE = harmonics.orders(8)
ALONG_Z, ALONG_X = harmonics.basis(np.eye(3)[[2, 0]]) * np.exp(-0.03 * DEGREE * (DEGREE + 1))


def store_bundles(run, rng, patient, missing):
    """Patients have a low FA at nodes 8 to 11 of the left CST."""
    profiles, whole = [], []
    for tract, hemi in BUNDLES:
        values = rng.normal(0.5, 0.01, (20, len(MEASURES)))
        values[8:12, 0] -= 0.2 * (patient and hemi == "L")
        values[:] = np.nan if tract == missing else values
        name = {"tract": tract, "hemi": hemi}
        for node, own in enumerate(values):
            place = {"node": node, "x": 0, "y": 0, "z": 2 * node}
            profiles.append(name | place | dict(zip(MEASURES, own, strict=True)))
        status = {"status": "missing" if tract == missing else "found", "streamlines": 9}
        sizes = {"volume": rng.normal(900, 9), "length": 90.0}
        whole.append(name | status | sizes | dict(zip(MEASURES, values.mean(0), strict=True)))
    write_tsv(run.profile_table("deep"), [*PROFILE_COLUMNS], profiles)
    write_tsv(run.bundle_table("deep"), [*BUNDLE_COLUMNS], whole)
    return [run.profile_table("deep")]


def store_regions(run, rng, patient):
    """Patients have a low density in the second region, and few streamlines to the third."""
    names, fd = AtlasNames(run, "A"), rng.normal(1, 0.01, 3) - [0, 0.2 * patient, 0]
    rows = [
        {"index": n + 1, "name": name, "voxels": 9, "fd": rng.random(), "fdnorm": fd[n]}
        for n, name in enumerate(["a", "=1+1", "<b>c</b>"])
    ]
    paths, counts = write_stats(names.stats("deep"), rows, []), np.zeros((3, 3), int)
    counts[0, 1], counts[1, 2] = rng.poisson([400, 100 if patient else 400])
    for measure, edges in {"count": counts, "length": counts * 0.0, "fa": counts * 0.0}.items():
        write_matrix(path := names.matrix("deep", "det", measure), edges + edges.T)
        paths.append(path)
    return paths


def store_images(run, rng, patient, bias):
    """Patients have a lesion in the fibres along z, and are a tenth wider along x."""
    native = (
        np.diag([1.1 if patient else 1, 1, 1, 1])
        @ from_matvec(np.eye(3), rng.normal(0, 9, 3))
        @ GRID
    )
    there, ones, density = run.in_space("T"), np.ones(SHAPE), rng.normal(0.6, 0.01, SHAPE)
    crossing = rng.normal(0.4, 0.01, (*SHAPE, 1))
    density[LESION] -= 0.3 * patient
    maps = {run.mask: ones, run.dwimap("deep", "bias"): bias * ones}
    maps |= {run.tensor_map(name): rng.normal(0.5, 0.01, SHAPE) for name in ("fa", "md")}
    for path, values in (maps | {run.dwimap("deep", "fdnorm"): density + 0.4}).items():
        save_image(path, values, native)
    for path, values in {
        there.mask: ones,
        there.template_mask: ones,
        there.tensor_map("fa"): ones,
        there.warp: grid_points(SHAPE, native),
        there.dwimap("deep", "fod"): bias * (density[..., None] * ALONG_Z + crossing * ALONG_X),
    }.items():
        save_image(path, values, GRID)
    return [run.dwimap("deep", "fdnorm"), there.dwimap("deep", "fod")]


def store(out, number, session="", *, images=False, missing=None, b=1000, motion=0.0):
    run = RunNames(out, f"sub-{number:02}{session and '_ses-'}{session}")
    rng, patient = np.random.default_rng([number, len(session), 1]), number in PATIENTS
    paths = store_bundles(run, rng, patient and session != "pre", missing)
    qc = {
        "Status": "used",
        "Input": {"MaskVoxels": 1200, "Shells": [{"BValue": b, "Used": True}]},
        "Correction": {"Steps": ["motion"], "MeanFramewiseDisplacement": motion + number % 6 / 50},
    }
    if images:
        paths += store_regions(run, rng, patient) + store_images(run, rng, patient, number / 4)
        qc["Spaces"] = {"T": {"Plausible": True, "Source": run.in_space("T").source}}
    entry = {"Status": "done", "Outputs": [path.name for path in paths]}
    entry["Bundles"] = {"Definitions": "usual", "DensityNormalised": True}
    write_json(run.qc, qc | {"Models": {"deep": entry}})
    return run


def amend(run, *keys, **values):
    """Set values in a run's record, in the entry that the keys lead to."""
    entry = record = json.loads(run.qc.read_text())
    for key in keys:
        entry = entry.setdefault(key, {})
    entry.update(values)
    write_json(run.qc, record)


def rewrite(path, change=lambda table: table, **columns):
    change(table(path)).assign(**columns).to_csv(path, sep="\t", index=False, na_rep="n/a")


def dataset(root, patients="patient"):
    rows = [
        f"{n};{patients if n in PATIENTS else 'Control'};{30 + 7 * n % 11},5" for n in range(1, 14)
    ]
    (root / "bids").mkdir()
    (root / "bids/participants.tsv").write_text("\n".join(["participant_id;group;age", *rows]))
    return root / "out"


def group(out, *flags):
    words = [out.parent / "bids", out, "group", "--nprocs", 1, "--permutations", 200, *flags]
    return main(list(map(str, words)))


def results(out, start="group_in"):
    (folder,) = out.glob(f"group/comparisons/{start}*")
    return folder


def table(path):
    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)


def significant(folder, name, *columns):
    return table(folder / f"{name}.tsv").query("p_fwe <= 0.05")[[*columns]].to_numpy().tolist()


def warnings(out):
    return html.parse(out / "group.html").xpath("string(//section[@id='warnings'])")


def line(out, source):
    return html.parse(out / "group.html").xpath(f"string(//tr[@id='{source}'])")
