"""The viewer, in headless Chromium, on derivatives in which every answer is known."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.connectome.files import AtlasNames
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames
from fodbids.io.stored import StoredRun
from fodbids.reports.viewer import page
from fodbids.reports.viewer.page import write_viewer

MARKUP = "</script><img src=x onerror=alert(1)>"
TRACT = {"Title": MARKUP, "Reason": None}
SHAPE = (22, 20, 24)
# Stored from posterior, superior and right, and tilted.
LINEAR = Rotation.from_euler("x", 8, degrees=True).as_matrix() @ [[0, 0, -3], [3, 0, 0], [0, -3, 0]]
AFFINE = from_matvec(LINEAR, -LINEAR @ (np.array(SHAPE) - 1) / 2)
POINTS = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
IS_LEFT = POINTS[..., 0] < 0


def store(root, source):
    """FA is high on the left alone. Model `a` runs left to right, and `b` upwards."""
    names = RunNames(root, source)
    names.qc.parent.mkdir(parents=True, exist_ok=True)
    atlas, ones = AtlasNames(names, "X"), np.ones(SHAPE)
    images = {
        names.mask: ones > 0,
        names.lesion: np.linalg.norm(POINTS - [-10, -18, 0], axis=-1) < 7,
        names.reference: np.random.default_rng(0).uniform(1, 2, SHAPE),
        names.tensor_map("fa"): np.where(IS_LEFT, 0.8, 0.2),
        names.tensor_map("v1"): ones[..., None] * [0, 1, 0],
        atlas.labels: np.where(IS_LEFT, 70000, 3) * (POINTS[..., 1] > -10),
    }
    atlas.regions.write_text(f"index\tname\n3\tRight\n70000\t{MARKUP}\n")
    models = {}
    for model, axis in (("a", [1, 0, 0]), ("b", [0, 0, 1])):
        peaks, tracts = names.dwimap(model, "peaks"), names.tractogram(model, "det")
        images[peaks] = ones[..., None] * axis
        lines = [np.outer(np.linspace(-25, 25, 40), axis) + [0, y, 0] for y in range(-20, 20)]
        nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), tracts)
        models[model] = {"Status": "done", "Outputs": [peaks.name, tracts.name]}
    listed = models["b"]["Bundles"] = {"Tracts": {}}
    for side, x in (("L", -20), ("R", 20)):
        path = names.bundle("b", "AF", side)
        along = np.outer(np.linspace(-25, 25, 40), [0, 1, 0])
        lines = [along + [x + shift, 0, 0] for shift in np.linspace(-3, 3, 40)]
        nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), path)
        models["b"]["Outputs"].append(path.name)
        listed["Tracts"][f"AF_{side}"] = {**TRACT, "Status": "found", "Streamlines": 40}
    listed["Tracts"]["UF_L"] = {**TRACT, "Status": "missing", "Streamlines": 0}
    for path, values in images.items():
        save_image(path, values, AFFINE)
    record = {"Status": "used", "Models": models, "Atlases": {"X": {}}}
    names.qc.write_text(json.dumps(record | {"Outputs": [names.lesion.name]}))
    return StoredRun(names)


@pytest.fixture(scope="module")
def tab(browser, tmp_path_factory):
    root = tmp_path_factory.mktemp("viewer")
    browser.open(write_viewer(root, "1", [store(root, "sub-1")]))
    browser.evaluate("settled")
    yield browser
    assert not browser.errors
    assert {address.split(":")[0] for address in browser.requests} <= {"file", "data", "blob"}


def pick(tab, **choices):
    """Choose from the menus, and return the picture between them and the footer."""
    for menu, value in choices.items():
        tab.evaluate(
            f"document.getElementById('{menu}').value = {json.dumps(value)};"
            "document.dispatchEvent(new Event('change')); settled"
        )
    return tab.picture()[100:-100, :880].astype(int)


def text(tab, name):
    return tab.evaluate(f"document.getElementById('{name}').textContent")


def click(tab, x, y):
    for kind in ("Pressed", "Released"):
        tab.mouse(kind, x, y, button="left", clickCount=1)


def test_left_is_on_the_left_with_its_value_and_its_region_as_text(tab):
    picture = pick(tab, view="Axial", map="FA", atlas="(none)")
    assert picture[100, [300, 600], 0] == pytest.approx([204, 51], abs=3)
    tinted = pick(tab, atlas="X")
    assert np.ptp(tinted[100, 300]) > 20 and (tinted[-30, 300] == picture[-30, 300]).all()
    click(tab, 300, 200)
    assert re.match(rf"x = -\d+, y = \d+, .* FA 0.8 .*{re.escape(MARKUP)}$", text(tab, "place"))
    click(tab, 600, 200)
    assert re.match(r"x = \d.* FA 0.2 .*Right$", text(tab, "place"))
    assert not tab.evaluate("document.images.length")


def test_the_letters_are_on_their_sides(tab):
    tab.evaluate(
        "window.letters = {}; const draw = viewer.drawText.bind(viewer);"
        "viewer.drawText = (at, text, ...rest) => { letters[text] = at; draw(at, text, ...rest) }"
    )
    pick(tab, view="Axial")
    letters = tab.evaluate("letters")
    assert letters["L"][0] < 250 < 650 < letters["R"][0] and letters["A"][1] < letters["P"][1]


def test_scrolling_changes_the_slice_and_a_new_map_keeps_it(tab):
    pick(tab, view="Axial", map="FA")
    places = [text(tab, "place").split(" · ")[0]]
    for _ in range(3):
        tab.mouse("Wheel", 500, 300, deltaX=0, deltaY=120)
    places.append(text(tab, "place").split(" · ")[0])
    pick(tab, map="Mean b=0")
    assert places[0] != places[1] == text(tab, "place").split(" · ")[0]


def test_each_model_shows_its_own_peaks(tab):
    pick(tab, view="Coronal", map="Strongest peak", atlas="(none)")
    assert [pick(tab, model=model)[100, 300].argmax() for model in "ab"] == [0, 2]


def tick(tab, name):
    tab.evaluate(f"document.getElementsByName({json.dumps(name)})[0].click(); settled")
    return pick(tab)


@pytest.mark.parametrize("view", ["Axial", "3D"])
def test_bundles_are_drawn_over_the_map_alone_and_together(tab, view):
    tab.evaluate("viewer.scene.crosshairPos = viewer.mm2frac([0, 0, 0], 0, true)")
    bare = pick(tab, model="b", view=view, map="FA", atlas="(none)")
    left, both = tick(tab, "AF_L"), tick(tab, "All bundles")
    first, second = (np.abs(b - a).max(2) > 30 for a, b in ((bare, left), (left, both)))
    assert first.sum() > 300 and (bare.max(2) > 30)[~first & ~second].mean() > 0.05
    if view == "Axial":
        middle = np.nonzero(bare.max(2) > 30)[1].mean()
        assert np.nonzero(first)[1].max() < middle < np.nonzero(second)[1].min()
    assert (tick(tab, "All bundles") == bare).all()


def test_a_missing_bundle_is_listed_and_a_title_stays_text(tab):
    pick(tab, model="b")
    assert tab.evaluate("document.getElementsByName('UF_L')[0].disabled")
    assert "UF_Lmissing" in text(tab, "layers")
    tick(tab, "AF_R")
    assert MARKUP in text(tab, "place")
    tick(tab, "AF_R")


def test_the_lesion_lies_over_the_map_until_it_is_unticked(tab):
    tab.evaluate("viewer.scene.crosshairPos = viewer.mm2frac([0, -18, 0], 0, true)")

    def red(picture):
        return np.argwhere(picture[..., 0] > picture[..., 1] + 80)

    shown = red(pick(tab, view="Axial", map="FA", atlas="(none)"))
    assert len(shown) > 1000 and shown[:, 1].max() < 440 and shown[:, 0].mean() > 250
    assert not len(red(tick(tab, "Lesion mask")))
    tick(tab, "Lesion mask")


def test_the_keyboard_moves_the_slices(tab):
    def press(key):
        tab.call("Input.dispatchKeyEvent", type="keyDown", key=key)
        return np.array(re.findall(r"= (-?\d+)", text(tab, "place"))[:3], int)

    pick(tab, view="Three planes")
    start = press("ArrowLeft")
    assert (press("ArrowRight") - start).tolist() == [3, 0, 0]
    press("ArrowLeft")
    pick(tab, view="Axial")
    assert press("ArrowUp")[2] - start[2] == 3 and (press("PageDown") == start).all()


def test_streamlines_are_drawn_and_can_be_turned(tab):
    tab.evaluate("viewer.scene.crosshairPos = viewer.mm2frac([20, 0, 0], 0, true)")
    pick(tab, model="b", view="3D")
    before = tick(tab, "Streamlines (det)")[:, 250:]
    assert "40 streamlines" in text(tab, "place")
    assert (before[..., 2] > before[..., 1] + 100).sum() > 2000
    tab.mouse("Pressed", 500, 300, button="left", clickCount=1)
    for x in (530, 560):
        tab.mouse("Moved", x, 300, button="left", buttons=1)
    tab.mouse("Released", 560, 300, button="left", clickCount=1)
    assert (np.abs(pick(tab)[:, 250:] - before) > 100).sum() > 1000
    tick(tab, "Streamlines (det)")


def test_a_missing_map_is_named_and_costs_no_other(tab):
    pick(tab, view="Axial", map="MD")
    assert "param-md_dwimap.nii.gz" in text(tab, "problem")
    assert pick(tab, map="Colour FA", atlas="(none)")[100, 300].argmax() == 1
    assert not text(tab, "problem")


def test_runs_share_the_limit_on_size(tmp_path, monkeypatch):
    runs = [store(tmp_path, f"sub-1_run-{number}") for number in range(4)]
    whole = write_viewer(tmp_path, "1", runs).stat().st_size
    monkeypatch.setattr(page, "MOST_BYTES", whole - 120_000)
    path = write_viewer(tmp_path, "1", runs)
    assert path.stat().st_size < whole - 100_000
    content = json.loads(re.search('json">(.*)</script>', path.read_text())[1])
    assert sum("file" in layer for run in content["runs"] for layer in run["layers"]) == 4 * 11
