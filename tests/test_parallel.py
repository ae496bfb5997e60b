import json
from functools import cache

import numpy as np
import pytest
from support import ROOT, run_python

SCRIPT = ROOT / "tests" / "parallel_numbers.py"
PARTS = ["heat", "own_script", "real_control", "refinement", "sphere", "ensemble"]
PARTS += ["shared_factors", "shared_lu", "assembled_steps", "resumed"]
PARTS += [
    "unmarked",
    "real_into_field",
    "learning",
    "shared_observations",
    "shared_tape",
    "watched",
]
OF_TERMS = ["own_terms", "terms_of_members"]


@cache
def numbers(ranks):
    result = run_python(SCRIPT, *PARTS, *(OF_TERMS if ranks < 3 else []), ranks=ranks)
    return json.loads(result.stdout.splitlines()[-1])


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_operation_gives_the_same_numbers(ranks):
    serial, parallel = numbers(1), numbers(ranks)
    if ranks == 3:
        serial = {name: own for name, own in serial.items() if name.split()[0] not in OF_TERMS}
    assert serial.keys() == parallel.keys()
    for name, expected in serial.items():
        tolerance = 1e-7 * np.abs(expected).max()
        np.testing.assert_allclose(parallel[name], expected, rtol=0, atol=tolerance, err_msg=name)


def test_ranks_end_whenever_each_collects_its_garbage():
    printed = run_python(SCRIPT, "uneven_collection", ranks=2).stdout.splitlines()[-1]
    assert json.loads(printed) == {"uneven_collection 0.0": [pytest.approx(0.5)]}


def test_an_error_on_one_rank_ends_the_run_with_its_message():
    result = run_python(SCRIPT, "lone_failure", ranks=2, check=False)
    assert result.returncode and "only this rank is unwell" in result.stderr
