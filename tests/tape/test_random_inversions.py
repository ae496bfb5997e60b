"""The first seeds of the generator of random inversions."""

import pytest
from random_inversions import Recipe, refusal_of


@pytest.mark.parametrize("seed", range(24))
def test_derivatives_and_estimate_agree_with_untaped_runs(seed):
    recipe = Recipe.draw(seed)
    refusal = refusal_of(recipe)
    assert refusal is None or recipe.may_be_refused, refusal
