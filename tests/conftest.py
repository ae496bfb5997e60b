from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")


def pytest_sessionfinish():
    from firedrake.petsc import PETSc

    PETSc.Options()["options_left"] = 0  # PETSc would report pytest's options as unused.


@pytest.fixture(autouse=True)
def clean_tape():
    """Each test starts with a new tape and annotation off, and must leave the latter so."""
    from pyadjoint import Tape, annotate_tape, set_working_tape

    with set_working_tape(Tape()):
        yield
    assert not annotate_tape()


@pytest.fixture
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data is not here")
    return folder
