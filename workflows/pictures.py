"""Make the manual's pictures from simulated data: `python workflows/pictures.py WORK`.

Most are figures of real reports, photographed by Chromium. WORK keeps the results between calls.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageChops

from fodbids.commands.demo import write_brain
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import RunNames
from fodbids.io.raw_dataset import describe_dataset
from fodbids.io.stored import StoredRun
from fodbids.io.streamline_sample import first_streamlines
from fodbids.reports.images import RunImages
from fodbids.reports.tracts import Segments
from fodbids.reports.views import AXIAL, CORONAL, SAGITTAL

DOCS = Path(__file__).parents[1] / "docs"
WIDTH = 900
VIEWS = (
    (SAGITTAL, "AF_L CST_L ILF_L UF_L IFOF_L"),
    (CORONAL, "CST_L CST_R CCBody MCP"),
    (AXIAL, "FMinor FMajor OR_L OR_R CG_L CG_R"),
)
FIRST_CHART = ", svg:nth-child(n + 2)"
OFFLINE = "--disable-background-networking --disable-component-update --disable-sync --no-first-run"


def fodbids(*words: object) -> None:
    subprocess.run([sys.executable, "-m", "fodbids", *map(str, words)], check=True)


def simulate_faults(root: Path) -> None:
    """One brain: as it should be, with a flipped table, and restless with a wrong T1w."""
    describe_dataset(root, "faults")
    for subject, restless in (("good", 0.3), ("flipped", 0.3), ("restless", 4.0)):
        write_brain(root, subject, seed=0, restless=restless)
    table = root / "sub-flipped/dwi/sub-flipped_dwi.bvec"
    np.savetxt(table, np.loadtxt(table) * [[-1], [1], [1]], "%.6f")
    volume, affine = load_image(t1w := root / "sub-restless/anat/sub-restless_T1w.nii.gz")
    save_image(t1w, volume[:, ::-1], affine)


def photograph(name: str, parts: dict[str, tuple[Path, str]], hide: str = "") -> None:
    """Stack the figures that start with a title, from some pages, each under a heading."""
    body = ""
    for heading, (page, title) in parts.items():
        text = page.read_text()
        figures = re.findall(
            r"<figure.*?</figure>|<details open><summary>.*?</details>", text, re.S
        )
        body += f"<h3>{heading}</h3>" * bool(heading) + next(f for f in figures if title in f[:300])
    style = "".join(re.findall(r"<style>.*?</style>", text, re.S))
    style += f"<style>body {{ background: white }} figcaption{hide} {{ display: none }}</style>"
    style += "<style>.profiles { grid-template-columns: 1fr 1fr }</style>"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "page.html").write_text(f"<meta charset=utf-8>{style}{body}")
        words = [shutil.which("chromium") or "chromium", "--headless", *OFFLINE.split()]
        words += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={folder}/profile"]
        words += [f"--window-size={WIDTH},2000", "--hide-scrollbars", "--screenshot", "page.html"]
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
        picture = Image.open(Path(folder, "screenshot.png")).convert("RGB")
    blank = Image.new("RGB", picture.size, "white")
    save(name, picture.crop(ImageChops.difference(picture, blank).getbbox()))


def draw_bundles(out: Path) -> None:
    images = RunImages(StoredRun(RunNames(out, "sub-good")))
    files, panels = images.bundles("deep"), []
    for plane, names in VIEWS:
        lines = [line for name in names.split() for line in first_streamlines(files[name], 250)]
        rgb = Segments(lines, images.stage, 700).whole(plane, len(lines))
        panel = Image.fromarray((255 * rgb).astype(np.uint8))
        panels.append(panel.resize((320 * panel.width // panel.height, 320), Image.LANCZOS))
    save("bundles.jpg", Image.fromarray(np.hstack(panels)))


def save(name: str, picture: Image.Image) -> None:
    (path := DOCS / "pictures" / name).parent.mkdir(exist_ok=True)
    (picture.quantize(64) if path.suffix == ".png" else picture).save(path, optimize=True)


def main(work: Path) -> None:
    simulate_faults(work / "faults")
    fodbids(work / "faults", out := work / "out", "participant", "--bundles")
    draw_bundles(out)
    good, flipped, restless = (out / f"sub-{name}.html" for name in ("good", "flipped", "restless"))
    for name, title, bad, fault, hide in (
        ("tractogram.jpg", "Tractogram", flipped, "a flipped table", ", .panels + .panels"),
        ("motion.png", "From volume", restless, "a restless head", FIRST_CHART),
        ("anatomy.jpg", "On the anatomical", restless, "the wrong image", ""),
    ):
        photograph(name, {"Good": (good, title), f"Bad: {fault}": (bad, title)}, hide)

    for commands in re.findall(r"```sh\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.S):
        subprocess.run(["sh", "-ec", commands], cwd=work, check=True)
    photograph("cst.jpg", {"": (work / "study/out/sub-01.html", "(CST)")}, FIRST_CHART)
    (comparison,) = work.glob("study/out/group/comparisons/*/report.html")
    photograph("groups.png", {"": (comparison, "<summary>")})


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
