"""The contract of the table of measures, and how its rows are averaged."""

import re

import numpy as np
import pytest

from fodbids.core.means import means
from fodbids.measures import MEASURES, describe, in_order, of_source


@pytest.mark.parametrize("name", MEASURES)
def test_every_measure_can_be_a_column_a_flag_and_a_file_name(name):
    measure = describe(name)
    assert measure.name == name and re.fullmatch(r"[a-z][a-z_]*", name)
    assert of_source(measure.source)[measure.param] is measure
    assert measure.label[0].isupper() and "^" not in measure.label
    assert measure.sidecar.get("Units") == measure.unit
    assert measure.fluid is None or MEASURES[measure.fluid].source == measure.source
    assert [other.title for other in MEASURES.values()].count(measure.title) == 1


def test_other_columns_are_asymmetries_or_the_users():
    assert describe("md_asymmetry").label == "Asymmetry of MD"
    assert (describe("mtr").source, describe("mtr").title) == ("user", "mtr")
    assert in_order(["r1", "md", "mtr", "fa", "md"]) == ["fa", "md", "r1", "mtr"]


def in_pairs(values):
    return values.reshape(-1, 2).sum(1)


def test_a_tissue_measure_is_weighted_by_the_tissue():
    values, water = np.array([0.6, 0.1, 0.5, np.nan]), np.array([0, 0.75, 0.2, 1])
    found = means({"noddi_ndi": values, "noddi_fwf": water, "fa": values}, in_pairs)
    assert found["noddi_ndi"] == pytest.approx([0.5, 0.5])
    assert found["noddi_fwf"] == pytest.approx([0.375, 0.6])
    assert found["fa"] == pytest.approx([0.35, 0.5])


def test_a_place_that_is_empty_or_mostly_missing_has_no_mean():
    places = np.array([0, 0, 0, 1, 1, 1])
    values = np.array([1, 3, np.nan, 2, np.nan, np.inf])
    found = means({"mtr": values}, lambda own: np.bincount(places, own, 3))
    np.testing.assert_array_equal(found["mtr"], [2, np.nan, np.nan])
