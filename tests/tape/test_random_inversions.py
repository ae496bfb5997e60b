"""The first seeds of the generator of random inversions."""

import pytest
from random_inversions import Recipe, check


@pytest.mark.parametrize("seed", range(24))
def test_derivatives_and_estimate_agree_with_untaped_runs(seed):
    check(Recipe.draw(seed))
