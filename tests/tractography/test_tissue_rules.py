import numpy as np
import pytest

from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.io.sidecars import scalar_sidecar
from fodbids.settings import TrackSettings
from fodbids.tractography.seeding import evened
from fodbids.tractography.tissues import SHORE, find_tissues, tissue_fractions
from fodbids.tractography.tracking import METHODS, track
from fodbids.tractography.whole_brain import Tractography

SHAPE = (40, 12, 12)
MASK = np.ones(SHAPE, bool)
WHITE, GREY, FLUID = (0.9, 0.05, 0.05), (0.25, 0.65, 0.1), (0.02, 0.03, 0.95)


def bar():
    """Fractions of white matter between two grey ends, and fibres along x everywhere."""
    fractions = np.full((*SHAPE, 3), WHITE)
    fractions[:8] = fractions[32:] = GREY
    return fractions, np.tile(fibres_to_sh(np.eye(3)[None, :1], np.ones((1, 1))), (*SHAPE, 1))


def traced(fractions, sh, method="det", count=400, threads=1, tissues=("wm", "gm", "csf"), **more):
    maps = dict(zip(("wm", "gm", "csf"), fractions[MASK].T, strict=True))
    settings = TrackSettings(method, count, **more)
    peaks, maps = find_peaks(sh[MASK], Workers()), {name: maps[name] for name in tissues}
    tracks = Tractography(sh[MASK], peaks, MASK, np.eye(4), maps, settings, 0)
    batches = tracks.batches(Workers(threads))
    lines = [line for points, sizes in batches for line in np.split(points, np.cumsum(sizes)[:-1])]
    return lines, np.sort([line[[0, -1], 0] for line in lines]), tracks


@pytest.mark.parametrize("method", METHODS)
def test_streamlines_end_a_little_way_into_grey_matter(method):
    _, ends, tracks = traced(*bar(), method)
    assert tracks.facts["TissueRules"] and not tracks.warnings
    assert np.median(ends, axis=0) == pytest.approx([5.5, 33.5], abs=2)
    assert ends.min() > 2 and ends.max() < 37


def test_white_matter_may_be_left_at_the_edge_of_the_mask():
    fractions, sh = bar()
    fractions[:8] = WHITE
    _, ends, tracks = traced(fractions, sh)
    assert ends[:, 0].max() < 0.1 and not any(tracks.facts["Dropped"].values())


def test_a_sulcus_is_not_crossed():
    fractions, sh = bar()
    fractions[33], fractions[35:] = (0.1, 0.25, 0.65), WHITE
    _, ends, tracks = traced(fractions, sh)
    assert ends[ends[:, 0] < 33].max() < 33 and tracks.facts["Dropped"]["Fluid"] == 0


@pytest.mark.parametrize("cause", ["Fluid", "WhiteMatter"])
def test_streamlines_that_meet_fluid_or_a_gap_go_round_it_or_are_dropped_and_counted(cause):
    fractions, sh = bar()
    if cause == "Fluid":
        fractions[18:22, :6] = FLUID
    else:
        sh[18:22, :6] = 0
    lines, _, tracks = traced(fractions, sh)
    tips, points = np.vstack([line[[0, -1]] for line in lines]), np.vstack(lines)
    inland = (np.abs(tips - np.add(SHAPE, -1) / 2) < (11.5, 4, 4)).all(1)
    assert len(lines) == 400 and not inland.any()
    away_from_edges = [line for line in lines if np.abs(line[:, 1:] - 5.5).max() < 4]
    assert np.mean([np.ptp(line[:, 0]) > 24 for line in away_from_edges]) > 0.9
    assert points[np.abs(points[:, 0] - 19.5) < 1, 1].min() > 5
    assert np.linalg.norm(np.diff(lines[0], axis=0), axis=1) == pytest.approx(0.5, abs=1e-4)
    facts, dropped = tracks.facts, tracks.facts["Dropped"]
    # A gap in the fODF holds no seeds, and ends only what runs into it: about 120. Fluid ends 700.
    assert facts["Retried"] > 5 and dropped[cause] > (150 if cause == "Fluid" else 100)
    assert facts["Seeds"] == 400 + sum(dropped.values()) == 400 + dropped[cause]


@pytest.mark.parametrize("method", ["det", "prob"])
def test_retries_and_counts_do_not_depend_on_the_threads(method):
    fractions, sh = bar()
    fractions[18:22, :6] = FLUID
    (one, _, first), (three, _, second) = (traced(fractions, sh, method, 900, n) for n in (1, 3))
    assert np.array_equal(np.vstack(one), np.vstack(three)) and first.facts == second.facts


@pytest.mark.parametrize("white", [(0.5, 0.03, 0.47), (0.3, 0.55, 0.15)], ids=["oedema", "neonate"])
def test_watery_or_immature_white_matter_is_still_white(white):
    fractions, sh = bar()
    fractions[8:32], fractions[:8], fractions[32:] = white, (0.05, 0.85, 0.1), (0.05, 0.85, 0.1)
    _, ends, tracks = traced(fractions, sh)
    assert tracks.facts["TissueRules"] and np.ptp(ends, axis=1).min() > 24 and ends.min() > 2


@pytest.mark.parametrize("around", [FLUID, WHITE], ids=["no grey matter", "fibres end early"])
def test_where_nothing_would_pass_the_maps_are_set_aside_with_a_warning(around):
    fractions, sh = bar()
    fractions[:8] = fractions[32:] = around
    sh[:8] = sh[32:] = 0
    sh[:, [0, 1, -2, -1]] = sh[:, :, [0, 1, -2, -1]] = 0  # beside the mask's edge, any may end
    lines, _, tracks = traced(fractions, sh)
    assert len(lines) == 400 and not tracks.facts["TissueRules"]
    assert "tissue maps were not used" in tracks.warnings[0]


def test_no_fibres_give_no_streamlines_and_say_so():
    fractions, sh = bar()
    lines, _, tracks = traced(fractions, 0 * sh)
    assert not lines and "Only 0 of 400" in tracks.warnings[-1]


@pytest.mark.parametrize("options", [{"tissues": ()}, {"tissue_rules": False}])
def test_without_maps_or_rules_the_amplitude_alone_decides(options):
    fractions, sh = bar()
    lines, ends, tracks = traced(fractions, sh, **options)
    more = {"method": "det", "count": 400, "seed": 0, "workers": Workers()}
    plain = track(sh[MASK], find_peaks(sh[MASK], Workers()), MASK, np.eye(4), **more)
    assert np.array_equal(np.vstack(lines), np.vstack([points for points, _ in plain]))
    assert np.ptp(ends, axis=1).min() > 38 and not tracks.warnings


def test_a_model_without_grey_matter_only_stops_at_fluid():
    fractions, sh = bar()
    fractions[30:], sh[:8] = FLUID, 0
    sh[30:] *= 0.2
    _, ends, tracks = traced(fractions, sh, tissues=("csf",))
    assert np.median(ends, axis=0) == pytest.approx([7.5, 29.5], abs=0.6)
    assert tracks.facts["TissueRules"] and tracks.facts["Seeds"] < 410


def test_fibres_may_run_out_next_to_grey_matter():
    fractions, sh = bar()
    sh[:9] = sh[31:] = 0
    _, ends, tracks = traced(fractions, sh, "eudx")
    assert tracks.facts["TissueRules"] and not tracks.facts["Dropped"]["WhiteMatter"]
    assert np.median(ends, axis=0) == pytest.approx([8.3, 30.7], abs=0.6)


def test_the_brain_stem_is_the_low_middle_of_a_whole_brain_in_world_space():
    def stem(mask):
        sh, affine = np.ones((mask.sum(), 1)), np.diag([2.0, 2, -2, 1])
        maps = {name: np.full(len(sh), WHITE[n]) for n, name in enumerate(("wm", "gm", "csf"))}
        tissues = find_tissues(sh, mask, affine, maps)
        return np.argwhere(mask)[tissues.field[:, SHORE] > 1]

    found = stem(np.ones((21, 5, 21), bool))
    assert found.min(0).tolist() == [8, 0, 16] and found.max(0).tolist() == [12, 4, 20]
    assert not len(stem(np.ones((21, 5, 6), bool)))


def test_seeds_move_to_where_a_trial_left_few_streamlines():
    voxels = np.argwhere(MASK)
    points = np.vstack([voxels, *[voxels[voxels[:, 0] < 20]] * 3])
    odds = evened(np.ones((len(voxels), 1)), points, np.ones(len(voxels)), MASK, np.eye(4))
    assert odds[-1, 0] / odds[0, 0] == pytest.approx(2, 0.01)


def test_a_deconvolutions_white_matter_is_the_integral_of_its_fodf():
    sh = fibres_to_sh(np.eye(3)[None, :1], np.ones((1, 1))) * 1.2
    found = tissue_fractions(sh, {"gm": np.array([0.6]), "csf": np.array([0.2]), "odi": sh[:, 0]})
    assert np.ravel(list(found.values())) == pytest.approx([0.6, 0.3, 0.1], 1e-3)


def test_sidecars_tell_shares_of_a_voxel_from_signal_fractions():
    values = np.zeros(3)
    assert scalar_sidecar("gm", values, ["gm", "csf"])["Description"].endswith("signal fraction")
    assert "sum to 1" in scalar_sidecar("gm", values, ["wm", "gm", "csf"])["Description"]
