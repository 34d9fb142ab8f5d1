"""The group's page, in headless Chromium at 1280 by 800."""

import json
from urllib.parse import unquote, urldefrag, urlparse

import numpy as np
import pytest
from lxml import html

from fodbids.group.agreement import Comparison
from fodbids.io.derivatives import write_json
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import RunNames
from fodbids.notices import Notice
from fodbids.reports.group import write_group_report

from ..group.stored import amend, dataset, group, results, store


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Twelve people with two models, of whom sub-05 moved and sub-09 is cut, and one who failed."""
    out = dataset(tmp_path_factory.mktemp("study"))
    for number in range(1, 13):
        run = store(out, number, images=True, motion=2.0 * (number == 5))
        fod, affine = load_image(run.in_space("T").dwimap("deep", "fod"))
        for model, blur in (("deep", 1), ("csd", np.linspace(1, number / 24, 45))):
            save_image(run.dwimap(model, "fod"), fod * blur, load_image(run.mask)[1])
        amend(run, "Models", "csd", Status="done", Outputs=[])
        amend(run, "Spaces", "T", Dice=0.9 + number / 200)
        status = "partial" if number == 9 else "found"
        tracts = {name: {"Status": status} for name in ("CST_L", "CST_R", "MCP")}
        amend(run, "Models", "deep", "Bundles", Tracts=tracts)
        (out / f"{run.source}.html").write_text(f'<p id="{run.source}_verdict">')
    write_json(RunNames(out, "sub-13").qc, {"Status": "failed", "Reason": "<i>no</i> b-values"})
    assert group(out, "--formula", "age", "--analyses", "bundles", "--measures", "fa", "md") == 0
    assert group(out, "--formula", "group + age", "--smoothing", 2) == 0
    return out


@pytest.fixture
def tab(browser, out):
    size = {"width": 1280, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **size)
    browser.open(out / "group.html")
    return browser


def each(tab, selector, what):
    return tab.evaluate(f"[...document.querySelectorAll({json.dumps(selector)})].map(e => {what})")


def test_the_first_screen_says_what_was_found_and_whom_to_look_at(tab):
    rows = each(tab, "#scans tr[id]", "[e.innerText, e.getBoundingClientRect().bottom]")
    starts = ["sub-13\tpoor", "sub-09\tcheck\t0 of 3\t0.95", "sub-05\tcheck", "sub-"]
    for (text, bottom), start in zip(rows, starts, strict=False):
        assert text.startswith(start) and 0 < bottom < 800
    assert rows[0][0].count("<i>no</i> b-values") == 1 and len(rows) == 13
    assert "lower in patients than in controls" in each(tab, "#headline", "e.innerText")[0]


def test_findings_of_every_analysis_are_said_and_drawn(tab):
    said = " ".join(each(tab, "#findings td.text", "e.innerText"))
    for part in (
        "FA of the left corticospinal tract is 39 % lower in patients than in controls, from node",
        "(0, 0, 16) to (0, 0, 22) mm in MNI152NLin2009aSym",
        "Fibre density of the region",
        "Streamline count of the connection between",
        "Fibre density of a cluster",
    ):
        assert part in said
    assert each(tab, "details[open] svg:has(.found)", "e.ariaLabel") == ["FA along CST_L"]
    assert min(each(tab, "img", "e.naturalWidth")) > 0
    assert each(tab, "#findings img, #agreement img", "e.alt") == [
        "t of fibre density, group: patient vs Control",
        "agreement of each model",
    ]


def test_comparisons_are_titled_and_the_one_shown_is_marked(tab):
    assert [text.strip() for text in each(tab, "#comparisons td.text", "e.innerText")] == [
        "age: FA, MD in bundles --permutations 200",
        "group (group + age): all measures in profiles, bundles, regions, edges and maps "
        "--permutations 200 --smoothing 2 shown on this page",
    ]


def test_both_pages_fit_the_window_open_offline_and_link_to_what_exists(tab, out):
    for page in (out / "group.html", results(out) / "report.html"):
        tab.open(page)
        assert not any(
            each(tab, "html, #scans .scroll, #findings .scroll", "e.scrollWidth > e.clientWidth")
        )
        for link in each(tab, "a:not(td.text a[href^='./sub-'])", "e.href"):
            address, anchor = urldefrag(link)
            target = html.parse(unquote(urlparse(address).path))
            assert not anchor or target.xpath(f"//*[@id='{anchor}']"), link
    assert not tab.errors and all(url.startswith(("file:", "data:")) for url in tab.requests)


def test_a_thousand_scans_take_one_screen_until_they_are_unfolded(tab, tmp_path):
    grades = {number: "poor" if number % 100 == 0 else "good" for number in range(1, 1001)}
    sound = {"status": "used", "outliers": "", "included": True, "gradient_check": "passed"}
    rows = [
        sound | {"participant_id": f"sub-{n}", "source": f"sub-{n}", "verdict": grade, "snr": n}
        for n, grade in grades.items()
    ]
    notices = [Notice(row["source"], f"{row['snr']} is damaged.", grave=True) for row in rows[::9]]
    none = Comparison("none", [])
    given = {"agreement": none, "consistency": none, "tests": [], "means": []}
    tab.open(write_group_report(tmp_path, reference="deep", quality=rows, notices=notices, **given))
    assert max(each(tab, "#scans, #warnings", "e.offsetHeight")) < 800
    assert each(tab, "#scans summary", "e.innerText") == ["2 more: poor", "990 more: good"]
    assert len(each(tab, "#scans tr[id]", "e.id")) == 1000
