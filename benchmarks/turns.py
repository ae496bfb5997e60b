"""One rank against two. They take turns, so that a change in the machine's speed meets both."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

import fe_aposteriori as fa
from fe_aposteriori.operators import step_matrices

WORLD = MPI.COMM_WORLD
# It does the work, and returns the norm of the result.
Work = Callable[[], float]


def first_actions() -> AbstractContextManager[float]:
    """Inside it, every Hessian action is made as the first few at a point are: by kernels."""
    return patch.object(step_matrices, "USES_BEFORE_ASSEMBLY", np.inf)


def _timed(work: Work) -> tuple[float, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _meet() -> None:
    """A rank that waits in MPI keeps its core busy, which can slow the other."""
    waiting = WORLD.Ibarrier()
    while not waiting.Test():
        time.sleep(0.005)
    WORLD.barrier()


def in_turns(alone: Work, together: Work, turns: int) -> dict[str, float]:
    """The median speed-up with its range, and the most that the machine's second core can give."""
    ratios, ceilings = [], []
    for _ in range(turns):
        found = _timed(alone) if WORLD.rank == 0 else None
        _meet()
        norm, one = WORLD.bcast(found)
        shared_norm, two = _timed(together)
        if not np.isclose(norm, shared_norm, rtol=1e-8, atol=0):
            raise fa.NumericalError("The Hessian action depends on the number of ranks.")
        ratios.append(one / two)
        # Two whole problems side by side.
        ceilings.append(2 * one / max(WORLD.allgather(_timed(alone)[1])))
    figures = zip(("least", "speedup", "most"), np.quantile(ratios, [0, 0.5, 1]))
    return dict(figures, ceiling=float(np.median(ceilings)))
