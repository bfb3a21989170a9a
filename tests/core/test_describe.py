"""Moments by arm, against NumPy's."""

import numpy as np
from numpy.testing import assert_allclose

from skcarra.core.describe import ArmMoments


def test_many_rows_whose_blocks_lack_an_arm():
    rng, arms = np.random.default_rng(0), np.repeat([2, 0, 2], [40_000, 50_000, 5])
    values = 1e6 + 1e3 * arms + rng.normal(size=len(arms))
    found = ArmMoments.of(values, arms, 3)
    assert found.counts.tolist() == [50_000, 0, 40_005]
    assert_allclose(
        found.means, [values[arms == 0].mean(), np.nan, values[arms == 2].mean()], 1e-14
    )
    assert_allclose(found.sds[::2], [values[arms == arm].std(ddof=1) for arm in (0, 2)], 1e-10)
