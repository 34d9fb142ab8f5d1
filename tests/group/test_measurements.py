import numpy as np
import pandas as pd

from fodbids.group.measurements import Measurements


def test_runs_with_fewer_or_more_measures_are_joined_by_name():
    both, second = pd.DataFrame({"node": [0, 1]}), pd.DataFrame({"node": [1]})
    parts = [
        ("a", both, np.array([[1, 2], [3, 4]])),
        ("b", second, {"mk": np.array([5]), "md": np.array([6])}),
        ("c", both, {}),
    ]
    joined, gap = Measurements.join(["fa", "md"], parts), [np.nan] * 2
    assert joined.measures == ["fa", "md", "mk"]
    expected = [[[1, 2], [3, 4], gap], [gap, [np.nan, 6], [np.nan, 5]], [gap] * 3]
    np.testing.assert_array_equal(joined.values, expected)
