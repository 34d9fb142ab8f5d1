import numpy as np
import pytest

from fodbids.core.statistics import holm, outlier_scores, paired_tests


def test_paired_tests_match_hand_calculation_and_drop_incomplete_pairs():
    result = paired_tests(np.array([1, 2, 3, 4, 5, 6, 9]), np.array([0] * 6 + [np.nan]))
    assert (result.count, result.difference) == (6, 3.5)
    assert result.t == pytest.approx(3.5 / np.sqrt(3.5 / 6))
    assert result.high == pytest.approx(3.5 + 2.5706 * np.sqrt(3.5 / 6), abs=1e-3)
    assert result.wilcoxon_p == pytest.approx(2 / 64)


@pytest.mark.parametrize("first", [[], [1.0], [0.0, 0.0, 0.0]])
def test_samples_without_evidence_give_no_p_value(first):
    result = paired_tests(np.array(first), np.zeros(len(first)))
    assert np.isnan([result.t_p, result.wilcoxon_p]).all()


def test_holm():
    adjusted = holm(np.array([0.04, np.nan, 0.01, 0.03]))
    assert adjusted == pytest.approx([0.06, np.nan, 0.03, 0.06], nan_ok=True)


def test_outliers_need_a_sample_and_a_real_difference():
    assert (outlier_scores(np.array([20, 21, 19, 22, 5.0])) < -3.5).tolist() == [0, 0, 0, 0, 1]
    assert np.abs(outlier_scores(np.array([20, 20, 20, 20, 20.1]))).max() < 1
    assert np.isnan(outlier_scores(np.array([20, 21, 5.0]))).all()
