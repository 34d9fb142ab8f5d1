"""The fixels' measures, and the design that MRtrix3 is given."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.group.measurements import Measurements
from fodbids.group.study.fixels import measure_fixels
from fodbids.group.study.mrtrix import write_design
from fodbids.io.images import load_image, save_image
from fodbids.io.stored import StoredRun
from fodbids.statistics.design import build_model
from fodbids.statistics.fixels import Fixels
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.variables import Variable

from .stored import SHAPE, store

PEOPLE = np.arange(24)
AGE = np.random.default_rng(0).normal(40, 9, 24) + 8 * (PEOPLE % 2)


def levels(codes):
    return Variable(codes.astype(float), tuple(f"level{code}" for code in np.unique(codes)))


def design(formula, site=None, family=None, groups=2):
    variables = {
        "group": levels(PEOPLE % groups),
        "age": Variable(AGE),
        "site": levels(PEOPLE // 12),
    }
    variables |= {"twins": levels(PEOPLE // 2), "kin": levels(np.maximum(PEOPLE // 2, PEOPLE - 6))}
    visits = [(f"sub-{number:02}", "") for number in PEOPLE]
    return build_model(parse_formula(formula, None, site, family), variables, visits).designs[0]


def test_the_cross_section_is_the_area_across_a_fibre_under_any_shear():
    rng = np.random.default_rng(0)
    jacobians, frames = (
        np.eye(3) + rng.normal(0, 0.3, (9, 3, 3)),
        np.linalg.qr(rng.normal(size=(9, 3, 3)))[0],
    )
    along, first, second = (jacobians @ frames).transpose(2, 0, 1)
    areas = np.abs((np.cross(first, second) * along).sum(1)) / np.linalg.norm(along, axis=1)
    assert Fixels.of_peaks(frames[:, None, :, 0]).cross_section(jacobians) == pytest.approx(areas)


def test_a_warp_that_shears_the_fibres_over_makes_them_thinner(tmp_path):
    run = StoredRun(store(tmp_path, 1, images=True))
    points, affine = load_image(warp := run.in_space("T").warp)
    sheared = points + 0.75 * (points[..., 2:] - points[..., 2].mean()) * [1, 0, 0]
    save_image(warp, sheared, affine)
    data = Measurements.load(measure_fixels(tmp_path, [run], "deep", "T", 10, Workers()))
    areas = np.exp(data.values[0, data.measures.index("log_fc")]).reshape(-1, 2)
    upright, across = areas[np.ravel_multi_index((6, 5, 5), SHAPE)]
    assert (upright, across) == pytest.approx((0.8, 1), abs=0.01)


def test_the_design_gives_the_effect_that_allows_for_covariates_and_sites(tmp_path):
    write_design(tmp_path, design("group + age", site="site"))
    values = 0.1 * AGE + PEOPLE // 12 + np.random.default_rng(1).normal(size=24)
    fit = sm.OLS(values, np.loadtxt(tmp_path / "design.txt")).fit()
    wanted = sm.OLS(values, np.column_stack([PEOPLE % 2, AGE, PEOPLE // 12, np.ones(24)])).fit()
    t = np.loadtxt(tmp_path / "contrast.txt") @ fit.tvalues
    assert t == pytest.approx([wanted.tvalues[0], -wanted.tvalues[0]])
    assert np.loadtxt(tmp_path / "exchange_within.txt").tolist() == [1] * 12 + [2] * 12
    assert np.loadtxt(tmp_path / "variance.txt").tolist() == [1, 3] * 6 + [2, 4] * 6


def test_families_of_different_sizes_change_places_whole(tmp_path):
    made = design("group", family="kin")
    write_design(tmp_path, made)
    orders = np.loadtxt(tmp_path / "permutations.txt", int).T[:200] - 1
    assert (orders[0] == PEOPLE).all() and len(np.unique(orders, axis=0)) == 200
    related = made.families[:, None] == made.families
    assert all((related[np.ix_(order, order)] == related).all() for order in orders)
    with pytest.raises(InputError, match="families of different sizes"):
        write_design(tmp_path, replace(made, paired=True))


@pytest.mark.skipif(not shutil.which("vectorstats"), reason="needs MRtrix3")
@pytest.mark.parametrize(
    ("asked", "option"),
    [
        ({"groups": 3}, "-ftests"),
        ({}, "-variance variance.txt -errors ise"),
        ({"site": "site"}, "-exchange_within"),
        ({"family": "twins"}, "-exchange_whole"),
        ({"family": "kin"}, "-permutations"),
    ],
)
def test_mrtrix_takes_each_design_and_finds_its_effect(tmp_path, asked, option):
    """`vectorstats` shares the model and the shuffling of `fixelcfestats`, and needs no tracks."""
    made = design("group + age", **asked)
    options = write_design(tmp_path, made)
    assert option in (tmp_path / "run.sh").read_text()
    values = np.random.default_rng(0).normal(size=(24, 2)) + made.tested[:, :1] * [5, 0]
    for number, own in enumerate(values):
        np.savetxt(tmp_path / f"{number}.txt", own)
    (tmp_path / "files.txt").write_text("".join(f"{number}.txt\n" for number in PEOPLE))
    words = ["vectorstats", "files.txt", "design.txt", "contrast.txt", "out_", *options]
    words += ["-nshuffles", "200"] * ("-permutations" not in options)  # whose file sets the number
    subprocess.run([*words, "-nthreads", "0", "-quiet"], cwd=tmp_path, check=True)
    changed, same = np.loadtxt(min(tmp_path.glob("out_fwe*")), delimiter=",")
    assert changed > 0.95 > same
