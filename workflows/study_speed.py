"""Time the group level on made-up results of a large study.

    python workflows/study_speed.py WORK [profiles] [maps]

`profiles` is 1,000 subjects with 26 bundles and 5,000 permutations, and `maps` 100 subjects at 2 mm
with 1,000. Each runs a first formula, and a second, with 20 sites, that finds the gathering done.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from fodbids.bundles.files.tables import BUNDLE_COLUMNS, MEASURES, PROFILE_COLUMNS
from fodbids.io.derivatives import write_json
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.io.tsv import write_blocks, write_tsv
from fodbids.spaces.sampling import grid_points

BUNDLES = [(f"T{number}", hemi) for number in range(13) for hemi in "LR"]
NODES = [(*bundle, node, 0, 0, node) for bundle in BUNDLES for node in range(100)]


def store_profiles(run: RunNames, rng: np.random.Generator, first: RunNames) -> dict:
    """Smooth profiles, some of whose ends and a few of whose bundles are missing."""
    values = 0.5 + 0.1 * ndimage.gaussian_filter1d(rng.normal(size=(26, 100, 6)), 3, axis=1)
    for own in values:
        own[: rng.poisson(1)] = own[100 - rng.poisson(1) :] = np.nan
    means, found = np.nanmean(values, 1), rng.random(26) > 0.02
    values[~found] = np.nan
    block = (["x"], NODES, values.reshape(-1, 6))
    write_blocks(run.profile_table("deep"), ["unused", *PROFILE_COLUMNS], [block])
    rows = [
        {"tract": tract, "hemi": hemi, "status": "found" if ok else "missing", "streamlines": 9}
        | dict(zip(MEASURES, mean, strict=True))
        for (tract, hemi), mean, ok in zip(BUNDLES, means, found, strict=True)
    ]
    write_tsv(run.bundle_table("deep"), [*BUNDLE_COLUMNS], rows)
    entry = {"Outputs": [run.profile_table("deep").name], "Bundles": {"DensityNormalised": True}}
    return {"Models": {"deep": {"Status": "done", **entry}}}


def store_maps(run: RunNames, rng: np.random.Generator, first: RunNames) -> dict:
    """Noise in the template's brain, less a few slices. What is not tested is the first run's."""
    brain, affine = find_template(OFFLINE_SPACE).brain()
    mask = brain & (np.arange(brain.shape[2]) >= rng.integers(12))
    save_image(run.mask, mask, affine)
    for path in (run.tensor_map("fa"), run.tensor_map("md"), run.dwimap("deep", "fdnorm")):
        save_image(path, mask * rng.normal(0.5, 0.1, mask.shape), affine)

    def shared(names: RunNames) -> list[Path]:
        there = names.in_space(OFFLINE_SPACE)
        images = [there.tensor_map("fa"), there.dwimap("deep", "fod")]
        return [there.warp, there.mask, there.template_mask, *images]

    images = [grid_points(brain.shape, affine), brain, brain, brain, brain[..., None].repeat(6, 3)]
    for path, original, image in zip(shared(run), shared(first), images, strict=True):
        save_image(path, image, affine) if run == first else os.link(original, path)
    outputs = [run.dwimap("deep", "fdnorm").name, shared(run)[-1].name]
    space = {"Plausible": True, "Source": run.in_space(OFFLINE_SPACE).source}
    return {
        "Models": {"deep": {"Status": "done", "Outputs": outputs}},
        "Spaces": {OFFLINE_SPACE: space},
    }


def make(root: Path, name: str) -> None:
    count, store = {"profiles": (1000, store_profiles), "maps": (100, store_maps)}[name]
    rng, ids = np.random.default_rng(0), [f"sub-{number:04}" for number in range(count)]
    for source in ids:
        run = RunNames(root / "out", source)
        qc = store(run, rng, RunNames(root / "out", ids[0]))
        write_json(run.qc, {"Status": "used", "Input": {"MaskVoxels": 1}, **qc})
    table = {"participant_id": ids, "age": rng.uniform(20, 80, count).round(1)}
    table |= {"group": rng.choice(["control", "patient"], count), "sex": rng.choice([*"FM"], count)}
    table["site"] = [f"site {number % 20}" for number in range(count)]
    pd.DataFrame(table).to_csv(root / "participants.tsv", sep="\t", index=False)


def measure(root: Path, *flags: str) -> str:
    words = [root, root / "out", "group", "--formula", "group + age + sex", *flags]
    start = time.monotonic()
    process = subprocess.Popen([sys.executable, "-m", "fodbids", *words])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the group level failed")
    wall, cpu = time.monotonic() - start, usage.ru_utime + usage.ru_stime
    return f"{wall:.0f} s, {cpu:.0f} CPU s, {usage.ru_maxrss / 2**20:.2f} GB"


if __name__ == "__main__":
    for name in sys.argv[2:] or ("profiles", "maps"):
        root = Path(sys.argv[1], name)
        if not (root / "participants.tsv").exists():
            make(root, name)
        shutil.rmtree(root / "out" / ".work", ignore_errors=True)
        for which, flags in (("first", []), ("second", ["--test", "age", "--site", "site"])):
            print(f"{name}, {which} formula: {measure(root, *flags)}", flush=True)
