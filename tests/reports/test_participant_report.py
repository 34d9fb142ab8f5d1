import base64
import io
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from lxml import html
from PIL import Image

from fodbids.cli.main import main
from fodbids.errors import InputError
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import RunNames
from fodbids.io.streamline_sample import first_streamlines
from fodbids.reports.participant import link_to_group, write_report
from fodbids.reports.viewer import niivue
from fodbids.simulation.phantom import crossing_phantom

MARKUP = '<script>alert("x")</script> & {{ 7 * 7 }}'


def run(bids, out, *flags):
    words = [bids, out, "participant", "--models", "csd", "--streamlines", 300, "--nprocs", 1]
    return main([*map(str, words), "--skip-bids-validation", "--no-correction", *flags])


@pytest.fixture(scope="module")
def finished(tmp_path_factory, write_bids, phantom):
    """Run 1 is sound, 2 has a mirrored table, 3 is too short to use and 4 is damaged."""
    root, scan = tmp_path_factory.mktemp("report"), phantom.scan
    mirrored = replace(scan.gradients, directions=scan.gradients.directions * [1, -1, 1])
    scans = [scan, replace(scan, gradients=mirrored), scan.take(np.arange(4)), scan]
    bids = write_bids(root / "bids", {f"sub-01_run-{n}": s for n, s in enumerate(scans, 1)})
    damaged = bids / "sub-01/dwi/sub-01_run-4_dwi.nii.gz"
    damaged.write_bytes(damaged.read_bytes()[:50_000])
    assert run(bids, root / "out", "--tract-format", "tck", "trk", "trx") != 0
    return root / "out"


@pytest.fixture
def names(finished, tmp_path):
    """A copy of the sound run alone."""
    shutil.copytree(finished, tmp_path / "out", ignore=shutil.ignore_patterns("*run-[234]*"))
    return RunNames(tmp_path / "out", "sub-01_run-1")


def page_of(path):
    return html.fromstring(path.read_text("utf-8"))


def drawn(page):
    return page.xpath("//figure[.//img]/figcaption/b/text()")


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def test_grave_warnings_come_first_and_shared_ones_once(finished):
    first = page_of(finished / "sub-01.html").get_element_by_id("warnings")
    notices = [(p.get("class"), p.text_content()) for p in first.findall("p")]
    assert ["grave" in kind for kind, _ in notices[:3]] == [True, True, False]
    assert "run-2" in notices[0][1] and "LOOKS WRONG" in notices[0][1]
    assert "run-4" in notices[1][1] and "damaged" in notices[1][1]
    assert sum("uncorrected" in text for _, text in notices) == 1


def test_the_page_opens_with_each_runs_verdict_which_its_record_has_too(finished):
    page = page_of(finished / "sub-01.html")
    shown = {
        part.get("id"): (part.findtext("h3/span"), part.xpath("ul/li/a/@href"))
        for part in page.find(".//section").findall("div")
    }
    assert [*shown] == [f"sub-01_run-{number}_verdict" for number in (1, 2, 4)]
    assert [grade for grade, _ in shown.values()] == ["check", "poor", "poor"]
    picture = page.get_element_by_id(shown["sub-01_run-2_verdict"][1][0][1:])
    assert picture.findtext("figcaption/b") == "Colour FA."
    recorded = json.loads(RunNames(finished, "sub-01_run-2").qc.read_text())["Verdict"]
    assert recorded["Grade"] == "poor" and "gradient table" in recorded["Reasons"][0]["Text"]


def test_what_is_true_of_the_protocol_is_no_warning(finished):
    page = page_of(finished / "sub-01.html")
    assert "spherical harmonics" not in page.get_element_by_id("warnings").text_content()
    assert "spherical harmonics" in page.xpath("string(//p[contains(@class, 'protocol')])")
    assert "usually 8 to 80" in page.get_element_by_id("sub-01_run-1").text_content()


def test_a_report_links_to_the_group_once_there_is_one(names):
    path = write_report(names.output_dir, "01")
    before = path.read_bytes()
    assert "group.html" not in page_of(path).xpath("//@href")
    link_to_group(names.output_dir, ["01", "absent"])
    assert "group.html" in page_of(path).xpath("//nav//@href")
    (names.output_dir / "group.html").touch()
    assert len(path.read_bytes()) == len(before)
    assert "group.html" in page_of(write_report(names.output_dir, "01")).xpath("//@href")


def test_the_lesion_is_drawn_where_it_lies(names):
    mask, affine = load_image(names.mask)
    lesion = np.zeros(mask.shape, bool)
    lesion[7:10, 8:12, 15:18] = True
    save_image(names.lesion, lesion, affine)
    edit(names.qc, lambda qc: qc["Outputs"].append(names.lesion.name))
    figure = page_of(write_report(names.output_dir, "01")).get_element_by_id("sub-01_run-1_lesion")
    assert "0.3 ml in 1 piece" in figure.text_content()
    for source in figure.xpath(".//@src"):  # The outline alone has a colour.
        picture = np.asarray(Image.open(io.BytesIO(base64.b64decode(source.split(",")[1]))))
        assert np.ptp(picture, axis=2).max() > 100


def test_every_run_is_listed_with_its_fate(finished):
    page = page_of(finished / "sub-01.html")
    rows = [
        [cell.text_content().strip() for cell in row.findall("td")]
        for row in page.xpath("//section[@id='runs']//tr[td]")
    ]
    fates = [["used", "passed"], ["used", "failed"], ["skipped", ""], ["failed", ""]]
    assert [row[1:3] for row in rows] == fates
    assert "direction" in rows[2][3] and "damaged" in rows[3][3]
    assert "32 of 32" in page.get_element_by_id("sub-01_run-1").text_content()
    assert "deconvolution" in page.get_element_by_id("methods").text_content()


def test_the_page_needs_no_other_file(finished):
    page = page_of(finished / "sub-01.html")
    assert len(drawn(page)) == 10
    assert not page.xpath("//script | //link")
    anchors = {f"#{name}" for name in page.xpath("//@id")}
    assert set(page.xpath("//@href")) - anchors == {"sub-01_viewer.html"}
    for source in page.xpath("//@src"):
        assert np.asarray(Image.open(io.BytesIO(base64.b64decode(source.split(",")[1])))).any()


def test_a_failed_figure_costs_no_other(names):
    names.dwimap("csd", "fod").write_bytes(b"damaged")
    page = page_of(write_report(names.output_dir, "01"))
    assert drawn(page) == [
        "Mean b=0 in the mask.",
        "Colour FA.",
        "Strongest peak.",
        *drawn(page)[3:],
    ]
    assert drawn(page)[3:] == ["Tractogram (det)."]
    assert "param-fod_dwimap.nii.gz" in page.xpath("string(//figure/p)")


def test_uncertainty_is_shown_where_a_model_has_it(names):
    mask, affine = load_image(names.mask)
    path = names.dwimap("csd", "uncertainty")
    save_image(path, mask[..., None] * [10, 20, 0], affine)
    edit(names.qc, lambda qc: qc["Models"]["csd"]["Outputs"].append(path.name))
    assert "Uncertainty." in drawn(page_of(write_report(names.output_dir, "01")))


def test_a_doubtful_table_is_a_grave_warning(names):
    def doubt(qc):
        qc["Input"]["GradientCheck"].update(Status="doubtful", Passed=None, Message="In doubt.")
        qc["Warnings"].append("In doubt.")

    edit(names.qc, doubt)
    first = page_of(write_report(names.output_dir, "01")).find(".//section[@id='warnings']/p")
    assert "grave" in first.get("class") and "In doubt." in first.text_content()


def test_user_text_stays_text(names):
    def spoil(qc):
        qc.update(Source=MARKUP, Warnings=[MARKUP], Methods=MARKUP)
        qc["Input"].update(Mask=MARKUP, Acquisition={"Manufacturer": MARKUP})

    edit(names.qc, spoil)
    page = page_of(write_report(names.output_dir, "01"))
    assert not page.xpath("//script")
    assert page.text_content().count(MARKUP) == 6


def test_a_damaged_qc_file_is_reported(names):
    names.qc.write_text("{")
    assert "qc_dwi.json is damaged" in page_of(write_report(names.output_dir, "01")).text_content()


@pytest.mark.parametrize("threads", [1, 2])
def test_a_failed_viewer_is_noted_and_not_linked(names, monkeypatch, threads):
    monkeypatch.setattr(niivue, "_CONSTRUCTION", re.compile("^another bundle"))
    page = page_of(write_report(names.output_dir, "01", threads))
    assert "No viewer was written: ipyniivue" in page.text_content()
    assert len(drawn(page)) == 5 and "sub-01_viewer.html" not in page.xpath("//@href")
    assert not (names.output_dir / "sub-01_viewer.html").exists()


def test_an_unknown_subject_is_refused(finished):
    with pytest.raises(InputError, match="sub-02"):
        write_report(finished, "02")


@pytest.mark.parametrize("extension", ["trk", "trx"])
def test_every_format_gives_the_same_sample(finished, extension):
    names = RunNames(finished, "sub-01_run-1")
    tck, other = (
        first_streamlines(names.tractogram("csd", "det", e), 7) for e in ("tck", extension)
    )
    assert len(other) == 7
    assert np.concatenate(other) == pytest.approx(np.concatenate(tck), abs=1e-3)


def test_a_single_slice_gets_every_figure(tmp_path, write_bids):
    scan = crossing_phantom().scan
    in_slice = np.nonzero(scan.mask)[0] == 12
    slab = replace(scan, signal=scan.signal[in_slice], mask=scan.mask[12:13])
    assert run(write_bids(tmp_path / "bids", {"sub-01": slab}), tmp_path / "out") == 0
    page = page_of(tmp_path / "out/sub-01.html")
    assert len(page.xpath("//figure")) == 5 and not page.xpath("//figure/p")
    assert set(page.xpath("//span[@class='right']/text()")) == {"A"}
