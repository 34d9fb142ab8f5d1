"""The report of a scan that was distorted, corrected, labelled and tracked."""

import json
import re

import numpy as np
import pytest
from lxml import html

from fodbids.cli.main import main
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames
from fodbids.reports.charts import HEIGHT, WIDTH, cell_chart, line_chart
from fodbids.simulation.artefacts import Artefacts, spoil

MARKUP = "<b>Left</b> & {{ 7 * 7 }}"


@pytest.fixture(scope="module")
def reported(tmp_path_factory, write_bids, phantom):
    root, scan = tmp_path_factory.mktemp("sections"), phantom.scan
    shift = 1.2 * np.sin(np.indices(scan.mask.shape).sum(0) / 9)
    forward = spoil(scan, Artefacts(shift=shift, dropouts={(9, 12): 0.2}), 20)
    reverse = spoil(scan.take(np.arange(2)), Artefacts(shift=-shift), 20)
    bids = write_bids(root / "bids", {"sub-01_dir-AP": forward, "sub-01_dir-PA": reverse})
    for name, letter in (("AP", "j"), ("PA", "j-")):
        sidecar = {"PhaseEncodingDirection": letter, "TotalReadoutTime": 0.05}
        (bids / f"sub-01/dwi/sub-01_dir-{name}_dwi.json").write_text(json.dumps(sidecar))
    atlas = root / "seg-Halves_dseg.nii.gz"
    save_image(atlas, scan.mask * (1 + (np.indices(scan.mask.shape)[0] > 11)), scan.affine)
    (root / "seg-Halves_dseg.tsv").write_text(f"index\tname\n1\t{MARKUP}\n2\tRight\n3\tAbsent\n")
    words = [bids, root / "out", "participant", "--atlases", atlas, "--streamlines", 200]
    assert main([*map(str, words), "--nprocs", "1", "--skip-bids-validation"]) == 0
    qc = json.loads(RunNames(root / "out", "sub-01_dir-AP").qc.read_text())
    return html.fromstring((root / "out/sub-01.html").read_text("utf-8")), qc


def fact(page, label):
    return page.xpath("normalize-space(//dt[starts-with(., $label)]/following::dd)", label=label)


def test_every_figure_is_drawn(reported):
    page, _ = reported
    assert not page.xpath("//figure/p")
    assert {
        "From volume to volume.",
        "Mean b=0 before and after correction.",
        "Off-resonance field.",
        "Atlas Halves.",
        "Tissue fractions.",
        "Residual.",
        "Connectome (Halves, det).",
    } <= set(page.xpath("//figure[.//img or .//svg]/figcaption/b/text()"))


def test_the_recorded_facts_are_shown(reported):
    page, qc = reported
    assert fact(page, "Field map") == "sub-01_dir-PA_dwi.nii.gz"
    assert fact(page, "Streamlines kept").startswith("200 (")
    assert fact(page, "Seeds") == f"{qc['Models']['deep']['Tracking']['Seeds']:,}"
    assert page.xpath("//p[@class='note step']/text()") == qc["Correction"]["Notes"]
    assert page.xpath("string(//path[@class='marks']/@d)").count("z") == len(
        qc["Correction"]["Replaced"]
    )
    assert page.xpath("//td[.='Absent']") and f"{MARKUP} – Right" in page.text_content()
    assert "Andersson" in "".join(page.xpath("//p[@class='note reference']/text()"))


def test_a_line_passes_through_its_labelled_ticks():
    chart = line_chart("", {"a": np.array([np.nan, -1, 0, 3, 1])}, 2)
    points = np.reshape(list(map(float, re.findall(r"[\d.]+", chart.lines["a"]))), (-1, 2))
    across, up = ({label: at for at, label in ticks} for ticks in (chart.across, chart.up))
    expected = [(across[x], up[y]) for x, y in (("1", "-1"), ("2", "0"), ("3", "3"), ("4", "1"))]
    assert points == pytest.approx(np.array(expected), abs=0.1)
    assert up["3"] < up["0"]


def test_the_first_slice_of_the_last_volume_is_at_the_bottom_right():
    assert cell_chart("", [[3, 0]], 4, 10).marks.startswith(f"M{0.75 * WIDTH},{HEIGHT}.0h")
