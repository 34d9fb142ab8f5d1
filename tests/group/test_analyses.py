"""What every analysis in the registry must do."""

import re

import numpy as np
import pandas as pd
import pytest

from fodbids.core.parallel import Workers
from fodbids.group.analyses.contract import Scope
from fodbids.group.analyses.registry import ANALYSES
from fodbids.group.measurements import Measurements, visit_of
from fodbids.group.study.analysis import Question, analyse
from fodbids.group.study.findings import list_findings, peak_of
from fodbids.io.images import save_image
from fodbids.io.stored import StoredRun
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.settings import StatisticsSettings
from fodbids.statistics.variables import Variable

from .stored import GRID, PATIENTS, amend, store

SCOPE = Scope("deep", "T")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    return [StoredRun(store(out, number, images=True)) for number in range(1, 13)]


@pytest.fixture(params=ANALYSES)
def name(request):
    return request.param


def test_it_gathers_what_it_offers_of_every_run(runs, name, tmp_path):
    kind = ANALYSES[name].load()(runs, SCOPE)
    assert not any(kind.lacks(run, SCOPE) for run in runs)
    gathered = kind.gather(Workers())
    data = Measurements.load(gathered.data.save(tmp_path / "kept.npz"))
    assert data.sources == [run.source for run in runs] and not gathered.omissions
    assert data.values.shape == (len(runs), len(data.measures), len(data.places))
    assert {*data.only().measures} <= {*kind.measures()} and not data.places.duplicated().any()


def test_it_says_why_a_run_without_results_cannot_take_part(name, tmp_path):
    amend(names := store(tmp_path, 1), "Models", "deep", Outputs=[])
    assert ANALYSES[name].load().lacks(StoredRun(names), SCOPE).startswith("having no ")


def test_damaged_files_cost_only_their_own_run(runs, name, tmp_path):
    damaged = StoredRun(store(tmp_path, 13, images=True))
    for path in damaged.names.qc.parent.iterdir():
        path.write_text("damaged")
    gathered = ANALYSES[name].load()([damaged, *runs], SCOPE).gather(Workers())
    assert gathered.data.sources == [run.source for run in runs] and gathered.error
    assert [(one.source, one.cause) for one in gathered.omissions] == [("sub-13", "a damaged file")]


def test_it_finds_what_was_put_there_and_says_so(runs, name, tmp_path):
    kind = ANALYSES[name].load()(runs, SCOPE)
    data = kind.gather(Workers()).data.only()
    ill = Variable(np.array([n in PATIENTS for n in range(1, 13)], float), ("controls", "patients"))
    visits = [*map(visit_of, data.sources)]
    question = Question(parse_formula("group"), {"group": ill}, data.sources, visits)
    enhance = kind.prepare(data, StatisticsSettings(smoothing=0), Workers())
    analysis = analyse(name, question, data, 200, 0, Workers(), enhance)
    assert {"measure", "contrast", "p_fwe"} <= {*kind.tabulate(analysis, tmp_path)}
    (finding,), count = list_findings(kind, analysis)
    start, percent, end = {
        "profiles": ("FA of the left corticospinal tract", 40, ", from node 8 to 11."),
        "bundles": ("FA of the left corticospinal tract", 8, "."),
        "regions": ("Fibre density of the region '=1+1 of A", 20, "."),
        "edges": ("Streamline count of the connection between '=1+1 and <b>c</b> of A", 75, "."),
        "maps": ("Fibre density of a cluster of 512 mm³", 30, ", at ("),
    }[name]
    said = finding.sentence.removeprefix(f"{start} is ").split(
        " % lower in patients than in controls"
    )
    assert float(said[0]) == pytest.approx(percent, rel=0.1) and said[1].startswith(end)
    controls, patients = finding.means.values()
    assert 100 * (1 - patients / controls) == pytest.approx(percent, rel=0.1) and count == 1


def test_the_peak_is_the_strongest_of_the_places_whose_p_is_too_small_to_hold():
    columns = {"p": np.array([np.nan, 0.01, 0, 0, 0]), "t": np.array([np.nan, 3, -80, -90, -99])}
    assert [peak_of(columns, np.arange(count)) for count in (2, 4)] == [1, 3]


@pytest.mark.parametrize("fwhm", [4, 6])
def test_maps_are_smoothed_by_the_width_in_millimetres(tmp_path, fwhm):
    run = StoredRun(store(tmp_path, 1, images=True))
    save_image(
        run.in_space("T").template_mask, np.ones((21, 21, 21)), GRID @ np.diag([1, 1, 0.75, 1])
    )
    values = np.zeros((1, 2, 21**3), np.float32)
    values[0, 0, 21**3 // 2], values[0, 1], values[0, 1, ::3] = 1, 5, np.nan
    kind = ANALYSES["maps"].load()([run], SCOPE)
    data = Measurements([run.source], ["fa", "md"], None, values)
    kind.prepare(data, StatisticsSettings(smoothing=fwhm), Workers())
    offsets = (np.indices((21, 21, 21)).reshape(3, -1).T - 10) * [2, 2, 1.5]
    assert np.sqrt(8 * np.log(2) * values[0, 0] @ offsets**2) == pytest.approx([fwhm] * 3, rel=0.02)
    assert np.isnan(values[0, 1, ::3]).all() and values[0, 1, 1::3] == pytest.approx(5)


def test_several_changes_within_subjects_share_one_chance_of_a_false_finding():
    """Bonferroni's factor: with a third session, the second's family-wise p doubles."""
    rng, found = np.random.default_rng(0), {}
    values = rng.normal(size=(3, 12, 1, 5)) + np.reshape([0, 1, 0], (3, 1, 1, 1))
    for count in (2, 3):
        visits = [(f"sub-{who:02}", f"ses-{when}") for when in range(count) for who in range(12)]
        sources, places = [*map("_".join, visits)], pd.DataFrame({"index": range(5)})
        session = Variable(np.repeat(np.arange(count), 12).astype(float), (*"abc"[:count],))
        question = Question(parse_formula("session"), {"session": session}, sources, visits)
        data = Measurements(sources, ["fa"], places, np.concatenate(values[:count]))
        found[count] = analyse("regions", question, data, 2000, 0, Workers()).table().p_fwe[:5]
    assert found[2].min() < 0.2
    assert found[3].to_numpy() == pytest.approx(np.minimum(2 * found[2], 1), rel=0.1)


@pytest.mark.parametrize(
    ("formula", "claim"),
    [
        ("group", r"is \d+ % lower in group B than in group A, .*, (node by node|at a scale)"),
        ("dose", r"falls by 0\.0\d+ with each unit of dose, from node 8 to 11"),
        ("spline(dose, 2)", r"depends on dose, from node 8 to 11"),
        ("arm", r"(depends on arm|is \d+ % lower in later? than in early), from node 8"),
    ],
)
def test_each_kind_of_term_has_its_sentence(runs, formula, claim):
    kind, people = ANALYSES["profiles"].load()(runs, SCOPE), np.arange(12)
    data = kind.gather(Workers()).data.only(["fa"])
    variables = {
        "group": Variable(people // 6.0, ("A", "B")),
        "dose": Variable(10 * (people // 6) + people % 6 / 5),
        "arm": Variable(np.maximum(people // 3.0 - 1, 0), ("early", "late", "later")),
    }
    visits = [*map(visit_of, data.sources)]
    question = Question(parse_formula(formula), variables, data.sources, visits, formula == "group")
    found = list_findings(kind, analyse("profiles", question, data, 200, 0, Workers()))[0]
    assert re.match(f"FA of the left corticospinal tract {claim}", found[0].sentence), found[
        0
    ].sentence
