"""The search on a simulated brain, which is registered once and then altered."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.bundles.files.definitions import select_bundles
from fodbids.bundles.files.search import search_fit
from fodbids.bundles.files.tables import bundle_rows
from fodbids.core import harmonics
from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.core.sphere import lengths, unit
from fodbids.core.tensor import fit_tensors
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.registry import MODELS
from fodbids.fitting.model import Fitted
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.spaces.normalise import anatomy, normalise
from fodbids.spaces.reorient import reorientation
from fodbids.spaces.sampling import pull_labels

COUNT = 300


def scalars(scan):
    tensors = fit_tensors(scan.signal, scan.gradients)
    axial, radial = tensors.eigenvalues[:, 0], tensors.eigenvalues[:, 1:].mean(1)
    return {"b0": scan.b0, "fa": tensors.fa, "md": tensors.md, "ad": axial, "rd": radial}


def true_fods(peaks):
    order = harmonics.orders(8)
    lobes = harmonics.basis(unit(peaks + 1e-9)) * np.exp(-0.025 * order * (order + 1))
    return np.einsum("vk,vkc->vc", lengths(peaks), lobes).astype(np.float32)


@pytest.fixture(scope="module")
def registered(brain):
    scan, template = brain.scan, find_template(OFFLINE_SPACE).load()
    b0, fa = (unmask(scalars(scan)[name], scan.mask) for name in ("b0", "fa"))
    return template, normalise(anatomy(b0, fa, scan.mask), scan.affine, *template)


@pytest.fixture(scope="module")
def fods(brain):
    scan = brain.scan
    return MODELS["csd"].load()(scan, calibrate(scan), FitOptions()).sh


@pytest.fixture(scope="module")
def search(brain, fods, registered):
    """`move` carries the scan's world, and `slices` are those that are kept."""
    template, found = registered

    def search(*names, sh=fods, scan=brain.scan, move=None, slices=None, maps=None, **options):
        move, slices = np.eye(4) if move is None else move, slices or slice(0, None)
        kept = np.zeros_like(scan.mask)
        kept[..., slices] = options.get("mask", scan.mask)[..., slices]
        rows = kept[scan.mask]
        affine = move @ scan.affine @ from_matvec(np.eye(3), [0, 0, slices.start])
        return search_fit(
            Fitted(sh[rows], brain.peaks[rows], kept[..., slices], affine, maps or {}),
            {name: values[rows] for name, values in scalars(scan).items()},
            template,
            (
                found.warp @ move[:3, :3].T + move[:3, 3],
                template[2],
                found.inverse_warp[:, :, slices],
            ),
            select_bundles(names, options.get("file")),
            streamlines=COUNT,
            seed=0,
            workers=Workers(options.get("threads", 1)),
        )

    return search


@pytest.fixture(scope="module")
def healthy(search):
    return by_name(search())


def by_name(search):
    return {one.definition.name: one for one in search.bundles}


def at(brain, values, points):
    return pull_labels(unmask(values, brain.scan.mask), brain.scan.affine, points)


def near(brain, centre, radius):
    return lengths(brain.template_points - centre) < radius


def test_every_bundle_is_found_where_it_truly_is(brain, healthy):
    assert {name for name, one in healthy.items() if one.status != "found"} == set()
    for name, one in healthy.items():
        assert np.mean(at(brain, brain.bundles[name], one.points) > 0) > 0.85, name


def test_the_corticospinal_tract_reaches_the_lateral_cortex(brain, healthy):
    one = healthy["CST_L"]
    tops = at(brain, brain.template_points[:, 0], one.points[one.lengths.cumsum() - 1])
    assert np.mean(tops < -45) > 0.1 and np.mean(tops > -25) > 0.1


def test_a_bundle_does_not_depend_on_the_threads_or_on_the_others(search, healthy):
    for name, one in by_name(search("UF", threads=2)).items():
        assert np.array_equal(one.points, healthy[name].points)


def test_a_tilted_head_has_the_same_bundles(search, fods, healthy):
    turn = Rotation.from_euler("xyz", [25, -20, 30], degrees=True).as_matrix()
    sh = (fods @ reorientation(turn, 8)).astype(np.float32)
    (one,) = search("AF_L", sh=sh, move=from_matvec(turn, [9, -40, 20])).bundles
    assert one.whole["length"] == pytest.approx(healthy["AF_L"].whole["length"], rel=0.05)
    assert np.nanmean(np.abs(one.profile["fa"] - healthy["AF_L"].profile["fa"])) < 0.02


@pytest.mark.parametrize(
    ("b0", "diffusivity"), [(2600, 3e-3), (1300, 1e-3), (0, 0)], ids=["csf", "tumour", "void"]
)
@pytest.mark.parametrize("model", ["csd", "dti"])
def test_no_bundle_is_drawn_through_a_lesion(brain, fods, search, model, b0, diffusivity):
    """Both models make fibres of the noise there."""
    scan, lesion = brain.scan, near(brain, [-24, -18, 10], 15)
    noise = np.random.default_rng(0).normal(0, 40, (2, *scan.signal[lesion].shape))
    signal = scan.signal.copy()
    signal[lesion] = np.hypot(b0 * np.exp(-scan.gradients.bvals * diffusivity) + noise[0], noise[1])
    some = lesion if model == "csd" else np.ones_like(lesion)
    part, sh = replace(scan, signal=signal[some], mask=unmask(some, scan.mask)), fods.copy()
    sh[some] = MODELS[model].load()(part, calibrate(scan), FitOptions()).sh
    found = search("CST", sh=sh, scan=replace(scan, signal=signal))
    left, right = found.bundles
    assert (left.status, len(left.points), right.status) == ("missing", 0, "found")
    assert len(found.warnings) == 1 and "CST_L" in found.warnings[0]


@pytest.mark.parametrize(("b0", "weighted"), [(1, 0.2), (0.05, 0.05)], ids=["csf", "void"])
def test_no_fibre_is_believed_in_csf_or_without_signal(brain, search, b0, weighted):
    """The fODFs are left as they were, and so is the signal's anisotropy."""
    signal = brain.scan.signal.copy()
    signal[near(brain, [-24, -18, 10], 15)] *= np.where(brain.scan.gradients.is_b0, b0, weighted)
    found = search("CST", scan=replace(brain.scan, signal=signal))
    assert [one.status for one in found.bundles] == ["missing", "found"]


def test_the_course_does_not_supply_a_fibre_where_all_run_across_it(brain, search):
    peaks = brain.peaks.copy()
    peaks[near(brain, [-24, -18, 10], 15)] = [[0, 1, 0], [0, 0, 0], [0, 0, 0]]
    assert [one.status for one in search("CST", sh=true_fods(peaks)).bundles] == [
        "missing",
        "found",
    ]


def test_a_bundle_of_faint_fibres_among_strong_ones_is_doubted(brain, search, tmp_path):
    (tmp_path / "own.toml").write_text("[Up]\ncourse = [[26, -20, 5, 7], [26, -20, 55, 7]]")
    peaks = brain.peaks.copy()
    peaks[near(brain, [-26, -20, 30], 30)] = [[0, 1, 0], [0, 0, 0.45], [0, 0, 0]]
    peaks[near(brain, [26, -20, 30], 30)] = [[0, 0.45, 0], [0, 0, 1], [0, 0, 0]]
    faint, sound = search("Up", sh=true_fods(peaks), file=tmp_path / "own.toml").bundles
    assert (faint.status, sound.status) == ("partial", "found") and "faint" in faint.reason


def test_a_cavity_in_one_branch_makes_a_bundle_partial(brain, fods, search):
    cavity = near(brain, [-45, -9, 36], 15)
    found = search("CST", sh=fods * ~cavity[:, None])
    left, right = found.bundles
    assert (left.status, right.status) == ("partial", "found") and "cavity" in left.reason
    assert not at(brain, cavity, left.points[left.lengths.cumsum() - 1]).mean() > 0.02
    assert not any("volume_asymmetry" in row for row in bundle_rows(found.bundles))


def test_the_field_of_view_cuts_a_profile_without_moving_its_nodes(brain, search, healthy):
    lowest = np.argwhere(brain.scan.mask)[near(brain, [-17, -18, -6], 4), 2].max()
    found = by_name(search("CST_L", "MCP", "CG_L", slices=slice(lowest, None)))
    assert [one.status for one in found.values()] == ["found", "partial", "missing"]
    assert found["CST_L"].reason == found["MCP"].reason == "cut by the field of view or the mask"
    fa, heights = found["CST_L"].profile["fa"], found["CST_L"].definition.node_points[:, 2]
    assert np.isnan(fa[heights < -12]).all()
    assert fa[heights > 5] == pytest.approx(healthy["CST_L"].profile["fa"][heights > 5], abs=0.06)


def test_a_mask_without_the_brain_stem_leaves_the_rest_of_a_bundle(brain, search):
    (one,) = search(
        "CST_R", mask=unmask(brain.template_points[:, 2] > -20, brain.scan.mask)
    ).bundles
    assert one.status == "partial" and len(one.lengths) > COUNT / 2


def test_lost_axons_show_at_their_own_nodes_and_side(make_brain, search, healthy):
    found = search("CST", scan=make_brain(damage={"CST_L": 0.6}).scan)
    left, right = (
        one.profile["fa"] - healthy[one.definition.name].profile["fa"] for one in found.bundles
    )
    assert np.flatnonzero(left < -0.1)[[0, -1]] == pytest.approx([40, 70], abs=3)
    assert np.abs(right).max() < 0.1 and np.abs([*left[:35], *left[75:], *right]).mean() < 0.02
    assert [row["fa_asymmetry"] < -0.02 for row in bundle_rows(found.bundles)] == [True, True]


def test_density_leaves_out_crossing_fibres_and_the_bias_field(brain, search):
    sh, crossed = true_fods(brain.peaks), near(brain, [-24, -18, 10], 15)
    (plain,) = search("CST_L", sh=sh).bundles
    sh[crossed] += true_fods(np.array([[[0, 0.6, 0]]]))
    bias = np.exp(brain.template_points[:, 2] / 100).astype(np.float32)
    found = search("CST_L", sh=sh * bias[:, None], maps={"bias": bias})
    assert found.facts["DensityNormalised"] and 0.6 < plain.profile["fd"][45] < 1.1
    assert found.bundles[0].profile["fd"][35:90] == pytest.approx(
        plain.profile["fd"][35:90], abs=0.15
    )


def test_regions_to_pass_and_to_avoid_are_obeyed(brain, search, tmp_path):
    course = "course = [[22, -17, 2, 7], [26, -20, 30, 9], [19, -24, 60, 9]]"
    front = "[{ y = [-17, 0], z = [28, 32] }]"
    rules = f"[In]\n{course}\nthrough = {front}\n[Out]\n{course}\navoid = {front}"
    (tmp_path / "own.toml").write_text(rules)
    _, y, z = brain.template_points.T

    def share(one, reach):
        region = (y > -17 - reach) & (np.abs(z - 30) < 2 + reach)
        lines = np.split(one.points, one.lengths.cumsum()[:-1])
        return np.mean([at(brain, region, line).any() for line in lines])

    passing, avoiding = search("In_R", "Out_R", file=tmp_path / "own.toml").bundles
    # A region reaches half a voxel beyond its box, and the registration errs a little.
    assert share(passing, 1.5) > 0.75 and share(avoiding, 1.5) < 0.05
    assert share(passing, 1.5 + 0.5) > 0.95


@pytest.mark.parametrize("axes", [np.diag([-1, 1, 1]), np.diag([1, 1, -1]), np.eye(3)[[1, 0, 2]]])
def test_a_wrong_gradient_table_gives_no_bundles(search, fods, axes):
    found = search(sh=(fods @ reorientation(axes.astype(float), 8)).astype(np.float32))
    assert not found.bundles and "--correct-gradients" in found.warnings[0]


def test_fibres_in_no_order_give_no_bundles(search, fods):
    found = search(sh=np.random.default_rng(0).permutation(fods))
    assert not found.bundles and "do not run as those of a human brain" in found.warnings[0]


def test_a_scan_without_fibres_gives_no_bundles(search, fods):
    assert "do not run as those" in search(sh=0 * fods).warnings[0]


def test_an_infant_gives_no_bundles(search):
    found = search(move=from_matvec(0.65 * np.eye(3)))
    assert not found.bundles and "infant" in found.warnings[0]
