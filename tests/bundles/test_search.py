"""The search on a simulated brain, which is registered once and then altered."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.bundles import finding
from fodbids.bundles.files.definitions import select_bundles
from fodbids.bundles.files.search import search_fit
from fodbids.bundles.files.tables import bundle_rows, is_whole
from fodbids.bundles.streamlines import track_bundle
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
            streamlines=options.get("count", COUNT),
            seed=0,
            workers=Workers(options.get("threads", 1)),
            lesion=options.get("lesion"),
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


# Each bundle's two ends and its middle, on the right, in the template's millimetres. The simulated
# fibres follow the definitions, so only these places can show that a name is on the wrong course.
LANDMARKS = {
    "AF": [(52, 12, 20), (36, -36, 28), (58, -38, -8)],
    "ATR": [(24, 54, 12), (20, 14, 8), (8, -12, 8)],
    "CG": [(8, 42, 18), (8, -8, 36), (10, -54, 32)],
    "CST": [(4, -32, -48), (24, -18, 8), (34, -18, 60)],
    "FAT": [(54, 14, 14), (28, 10, 32), (10, 8, 62)],
    "IFOF": [(28, 52, 0), (33, 0, -9), (24, -92, 4)],
    "ILF": [(44, 8, -28), (42, -28, -10), (24, -90, 4)],
    "OR": [(23, -25, -5), (36, -48, 2), (12, -92, 2)],
    "SLF1": [(10, 22, 52), (13, -16, 38), (12, -54, 58)],
    "SLF2": [(38, 26, 38), (32, -18, 36), (44, -62, 42)],
    "SLF3": [(54, 12, 16), (42, -18, 28), (56, -42, 38)],
    "UF": [(20, 46, -14), (34, 2, -14), (38, 12, -32)],
    "CGH": [(26, -12, -30), (22, -34, -12), (12, -50, 15)],
    "FX": [(2, 0, 4), (14, -31, 12), (31, -16, -13)],
    "ICP": [(8, -42, -54), (12, -43, -36), (10, -56, -24)],
    "MdLF": [(52, -2, -12), (36, -40, 12), (18, -70, 46)],
    "SCP": [(12, -58, -32), (6, -38, -25), (3, -22, -10)],
    "STR": [(14, -16, 6), (23, -14, 28), (18, -18, 68)],
    "VOF": [(35, -78, -14), (32, -78, 6), (20, -86, 32)],
    "FMinor": [(-18, 60, 8), (0, 26, 7), (18, 60, 8)],
    "FMajor": [(-16, -88, 18), (0, -38, 15), (16, -88, 18)],
    "CCBody": [(-22, -14, 60), (0, -10, 26), (22, -14, 60)],
    "MCP": [(-26, -66, -38), (0, -21, -35), (26, -66, -38)],
}


def test_every_bundle_is_found_where_it_truly_is(brain, healthy):
    assert {name for name, one in healthy.items() if one.status != "found"} == set()
    for name, one in healthy.items():
        # Streamlines may overshoot each end by 8 mm, which is much of a short bundle.
        least = 0.85 if one.whole["length"] > 70 else 0.75
        assert np.mean(at(brain, brain.bundles[name], one.points) > 0) > least, name
        tract, hemi = one.definition.tract, one.definition.hemi
        start, middle, end = np.array(LANDMARKS[tract]) * [-1 if hemi == "L" else 1, 1, 1]
        places = np.stack([at(brain, along, one.points) for along in brain.template_points.T], 1)
        lines = np.split(places, one.lengths.cumsum()[:-1])
        assert lengths(np.mean([line[0] for line in lines], 0) - start) < 13, name
        assert lengths(np.mean([line[-1] for line in lines], 0) - end) < 13, name
        assert np.percentile([lengths(line - middle).min() for line in lines], 10) < 6, name


def test_a_stray_is_not_written(search, monkeypatch):
    def with_stray(*arguments):
        lines = track_bundle(*arguments)
        lines.points[: lines.lengths[0]] += [100, 0, 0]
        return lines

    monkeypatch.setattr(finding, "track_bundle", with_stray)
    (one,) = search("UF_L").bundles
    assert len(one.lengths) == COUNT and one.points[:, 0].max() < 0


def test_volume_does_not_follow_the_number_of_streamlines(search):
    few, many = (search("AF", count=count).bundles for count in (500, 3000))
    for one, other in zip(few, many, strict=True):
        assert len(other.voxels) > 1.2 * len(one.voxels)
        assert one.whole["volume"] == pytest.approx(other.whole["volume"], rel=0.05)


def test_the_share_of_csf_is_profiled(brain, search):
    fluid = near(brain, [-24, -18, 10], 10) * 0.4
    left, right = search(
        "CST", sh=true_fods(brain.peaks), maps={"wm": 1 - fluid, "csf": fluid}
    ).bundles
    assert left.profile["csf"].max() == pytest.approx(0.4, abs=0.03)
    assert left.definition.node_points[left.profile["csf"].argmax(), 2] == pytest.approx(10, abs=8)
    assert not right.profile["csf"].any() and 0 < left.whole["csf"] < 0.1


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
def test_a_lesion_interrupts_a_bundle_and_shows_in_its_profile(
    brain, fods, search, healthy, model, b0, diffusivity
):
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
    assert (left.status, right.status) == ("interrupted", "found")
    assert len(found.warnings) == 1 and "CST_L" in found.warnings[0]
    ((first, last),), heights = left.damaged_nodes, left.definition.node_points[:, 2]
    assert heights[[first, last]] == pytest.approx([-5, 25], abs=5)
    assert (
        np.isfinite(left.profile["fd"]).all()
        and left.profile["fd"][first + 6 : last - 5].max() < 0.1
    )
    assert b0 == 0 or left.profile["fa"][(first + last) // 2] < 0.25
    assert left.profile["fa"][:20] == pytest.approx(healthy["CST_L"].profile["fa"][:20])
    # Pieces lie on both sides of it, and none goes through.
    z = np.split(at(brain, brain.template_points[:, 2], left.points), left.lengths.cumsum()[:-1])
    below, above = np.array([(line.min() < -10, line.max() > 30) for line in z]).T
    assert min(below.mean(), above.mean()) > 0.15 and not (below & above).any()


@pytest.mark.parametrize(("b0", "weighted"), [(1, 0.2), (0.05, 0.05)], ids=["csf", "void"])
def test_no_fibre_is_believed_in_csf_or_without_signal(brain, search, b0, weighted):
    """The fODFs are left as they were, and so is the signal's anisotropy."""
    signal = brain.scan.signal.copy()
    signal[near(brain, [-24, -18, 10], 15)] *= np.where(brain.scan.gradients.is_b0, b0, weighted)
    found = search("CST", scan=replace(brain.scan, signal=signal))
    assert [one.status for one in found.bundles] == ["interrupted", "found"]
    assert found.bundles[0].profile["fd"].min() == 0


@pytest.mark.parametrize(("name", "node"), [("CST_L", 8), ("SCP_R", 75), ("ICP_L", 30)])
def test_a_scar_interrupts_where_the_template_has_little_white_matter(
    brain, fods, search, healthy, name, node
):
    scar = near(brain, healthy[name].definition.node_points[node], 8)
    (one,) = search(name, sh=fods * ~scar[:, None]).bundles
    ((first, last),) = one.damaged_nodes
    assert one.status == "interrupted" and first < node < last


def test_a_thin_oblique_bundle_s_profile_does_not_ripple_with_the_slices(brain, healthy):
    stripes = np.argwhere(brain.scan.mask)[:, 2] % 2.0
    profile = healthy["CGH_L"].measured({"stripes": stripes}).profile["stripes"]
    assert profile[10:90].std() < 0.16  # nodes half as long give 0.21


def test_a_lesion_mask_gives_its_load_and_its_share_of_each_node(brain, search):
    def left(centre, radius):
        lesion = unmask(near(brain, centre, radius), brain.scan.mask)
        one, other = search("CST", lesion=lesion).bundles
        assert (other.status, other.whole["lesion_load"]) == ("found", 0)
        return one

    trunk, hand = left([-24, -18, 10], 10), left([-52, -5, 38], 11)
    assert trunk.whole["lesion_load"] > 0.95 and trunk.profile["lesion"].max() > 0.95
    assert trunk.status == "interrupted" and "cut by the lesion" in trunk.reason
    assert not trunk.profile["lesion"][:30].any() and 0.15 < hand.whole["lesion_load"] < 0.35


def test_the_course_does_not_supply_a_fibre_where_all_run_across_it(brain, search):
    peaks = brain.peaks.copy()
    peaks[near(brain, [-24, -18, 10], 15)] = [[0, 1, 0], [0, 0, 0], [0, 0, 0]]
    left, right = search("CST", sh=true_fods(peaks)).bundles
    assert (left.status, left.whole["support"], right.status) == ("missing", 0, "found")
    assert left.profile["fd"][45] < 0.05 < 0.5 < right.profile["fd"][45]


def test_a_bundle_of_faint_fibres_among_strong_ones_is_doubted(brain, search, tmp_path):
    (tmp_path / "own.toml").write_text("[Up]\ncourse = [[26, -20, 5, 7], [26, -20, 55, 7]]")
    peaks = brain.peaks.copy()
    peaks[near(brain, [-26, -20, 30], 30)] = [[0, 1, 0], [0, 0, 0.45], [0, 0, 0]]
    peaks[near(brain, [26, -20, 30], 30)] = [[0, 0.45, 0], [0, 0, 1], [0, 0, 0]]
    faint, sound = search("Up", sh=true_fods(peaks), file=tmp_path / "own.toml").bundles
    assert (faint.status, sound.status) == ("doubtful", "found") and "wrong course" in faint.reason
    assert faint.whole["support"] < 0.4 and sound.whole["support"] > 0.9


@pytest.mark.parametrize("share, status", [(0.9, "found"), (0.45, "doubtful"), (0.2, "missing")])
def test_the_status_falls_with_the_seeds_that_get_through(search, monkeypatch, share, status):
    def few(subject, definition, count, *more):
        lines = track_bundle(subject, definition, count, *more)
        return lines.take(np.arange(len(lines)) < share * count)

    monkeypatch.setattr(finding, "track_bundle", few)
    (one,) = search("CST_L").bundles
    assert one.status == status and (len(one.lengths) == 0) == (status == "missing")
    assert np.isfinite(one.profile["fa"]).all()


def test_a_cavity_in_one_branch_interrupts_a_bundle(brain, fods, search):
    cavity = near(brain, [-45, -9, 36], 15)
    left, right = search("CST", sh=fods * ~cavity[:, None]).bundles
    assert (left.status, right.status) == ("interrupted", "found") and "pushed aside" in left.reason
    assert left.damaged_nodes[0][0] > 60 and left.whole["fd"] < right.whole["fd"]


def test_pieces_do_not_follow_the_faint_lobes_in_a_scar(brain, fods, search):
    scar = near(brain, [-24, -18, 10], 12)
    (one,) = search("CST_L", sh=fods * np.where(scar, 0.08, 1).astype("f4")[:, None]).bundles
    assert one.status == "interrupted"
    assert not at(brain, near(brain, [-24, -18, 10], 6), one.points).any()


def test_a_lost_branch_is_named(brain, search):
    peaks = brain.peaks.copy()
    peaks[near(brain, [-35, -11, -12], 8)] = [[0, 0, 1], [0, 0, 0], [0, 0, 0]]
    found = search("OR", sh=true_fods(peaks))
    assert [one.lost_branches for one in found.bundles] == [("Meyer's loop",), ()]
    assert "OR_L" in found.warnings[0] and "Meyer's loop" in found.warnings[0]


def test_the_field_of_view_cuts_a_profile_without_moving_its_nodes(brain, search, healthy):
    lowest = np.argwhere(brain.scan.mask)[near(brain, [-17, -18, -6], 4), 2].max()
    found = by_name(search("CST_L", "MCP", "CG_L", slices=slice(lowest, None)))
    assert [one.status for one in found.values()] == ["found", "partial", "missing"]
    assert found["CST_L"].reason == found["MCP"].reason == "cut by the field of view or the mask"
    assert np.isnan(found["MCP"].profile["fa"]).all()
    fa, heights = found["CST_L"].profile["fa"], found["CST_L"].definition.node_points[:, 2]
    assert np.isnan(fa[heights < -12]).all()
    assert fa[heights > 5] == pytest.approx(healthy["CST_L"].profile["fa"][heights > 5], abs=0.06)


def test_a_mask_without_the_brain_stem_leaves_the_rest_of_a_bundle(brain, search):
    (one,) = search(
        "CST_R", mask=unmask(brain.template_points[:, 2] > -20, brain.scan.mask)
    ).bundles
    assert one.status == "partial" and len(one.lengths) > COUNT / 2


def test_a_bundle_cut_on_one_side_is_not_whole_and_has_no_asymmetry(brain, search):
    x, _, z = brain.template_points.T
    found = search("CST", "UF", mask=unmask((x < 0) | (z < 45), brain.scan.mask))
    table = pd.DataFrame(bundle_rows(found.bundles))
    assert list(table.status) == ["found", "partial", "found", "found"]
    assert list(is_whole(table)) == [True, False, True, True]
    assert list(table.volume_asymmetry.notna()) == [False, False, True, True]


def test_lost_axons_show_at_their_own_nodes_and_side(make_brain, search, healthy):
    found = search("CST", scan=make_brain(damage={"CST_L": 0.6}).scan)
    left, right = (
        one.profile["fa"] - healthy[one.definition.name].profile["fa"] for one in found.bundles
    )
    # A node takes in 3 mm either way, which is over two nodes, and a voxel is 3 mm too.
    assert np.flatnonzero(left < -0.1)[[0, -1]] == pytest.approx([40, 70], abs=4)
    assert left[44:66].max() < -0.1 and np.abs([*left[:33], *left[85:], *right]).max() < 0.03
    assert [row["fa_asymmetry"] < -0.02 for row in bundle_rows(found.bundles)] == [True, True]


def test_density_leaves_out_crossing_fibres_and_the_bias_field(brain, search):
    sh, crossed = true_fods(brain.peaks), near(brain, [-24, -18, 10], 15)
    sh[crossed] = true_fods(np.array([[[0, 0, 0.7]]]))
    (plain,) = search("CST_L", sh=sh).bundles
    sh[crossed] += true_fods(np.array([[[0, 0.6, 0]]]))
    bias = np.exp(brain.template_points[:, 2] / 100).astype(np.float32)
    found = search("CST_L", sh=sh * bias[:, None], maps={"bias": bias})
    assert found.facts["DensityNormalised"] and plain.profile["fd"][45] == pytest.approx(
        0.7, abs=0.05
    )
    assert found.bundles[0].profile["fd"][35:90] == pytest.approx(
        plain.profile["fd"][35:90], abs=0.15
    )


def test_a_compact_region_in_white_matter_ends_a_bundle(brain, search, tmp_path):
    ball = "{ x = [12, 22], y = [-23, -13], z = [-13, -7] }"
    course = "[[24, -22, 45, 8], [25, -18, 15, 7], [22, -17, 2, 6], [17, -18, -10, 6]]"
    (tmp_path / "own.toml").write_text(f"[Down]\ncourse = {course}\nend = {ball}")
    (one,) = search("Down_R", file=tmp_path / "own.toml").bundles
    ends = at(brain, brain.template_points[:, 2], one.points[one.lengths.cumsum() - 1])
    assert one.status == "found" and np.percentile(ends, [5, 95]) == pytest.approx(-11, abs=5)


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
    # Streamlines are smoothed after they have met the rules, which moves those that graze it.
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


def test_a_small_brain_has_the_same_bundles(search, healthy):
    for name, one in by_name(search("AF", move=from_matvec(0.7 * np.eye(3)))).items():
        assert one.status == "found"
        assert one.profile["fa"] == pytest.approx(healthy[name].profile["fa"], abs=0.01)
