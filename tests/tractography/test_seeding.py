import numpy as np
import pytest

from fodbids.tractography.seeding import pick


@pytest.mark.parametrize("size", [1, 2, 7, 1000])
def test_a_draw_falls_where_a_search_puts_it_and_never_on_null_odds(size):
    rng = np.random.default_rng(size)
    odds = np.pad(rng.random(size) * (rng.random(size) < 0.5) + (np.arange(size) == 0), 2)
    totals, draws = odds.cumsum(), np.r_[0, rng.random(500), 1 - 1e-16]
    chosen = pick(totals, draws)
    np.testing.assert_array_equal(chosen, np.searchsorted(totals, draws * totals[-1], "right"))
    assert odds[chosen].all()
