"""Small inverse problems, and references that owe nothing to the estimator."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from firedrake import Function
from pyadjoint import Tape, continue_annotation, pause_annotation, set_working_tape

import fe_aposteriori as fa

ROOT = Path(__file__).parents[1]


@contextmanager
def annotating():
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


def listed(items):
    return list(items) if isinstance(items, list | tuple) else [items]


def flat(fields):
    return np.concatenate([d.data_ro.ravel() for f in listed(fields) for d in f.dat])


def like(fields, values):
    result, start = [Function(f.function_space()) for f in listed(fields)], 0
    for dat in (d for f in result for d in f.dat):
        dat.data[...] = values[start : start + dat.data.size].reshape(dat.data.shape)
        start += dat.data.size
    return result if isinstance(fields, list) else result[0]


def random_like(fields, seed, scale=1.0):
    return like(fields, scale * np.random.default_rng(seed).standard_normal(len(flat(fields))))


def dense_hessian(rf, at):
    rf(at)
    rf.derivative()
    return np.array([flat(rf.hessian(like(at, row))) for row in np.eye(len(flat(at)))])


def newton(rf, start, hessian=None):
    """The minimiser to round-off, from pyadjoint's own derivatives and dense algebra."""
    point, matrix = start, hessian
    for iteration in range(60):
        if hessian is None and iteration % 4 == 0:
            matrix = dense_hessian(rf, point)
        rf(point)
        step = np.linalg.solve(matrix, flat(rf.derivative()))
        point = like(start, flat(point) - step)
        if np.abs(step).max() < 1e-12:
            return point
    raise AssertionError("Newton's method did not converge")


def orders(errors, ratio=2.0):
    errors = np.abs(errors)
    return np.log(errors[:-1] / errors[1:]) / np.log(ratio)


def run_python(*arguments, ranks=1, cwd=None, check=True):
    launcher = (
        ["mpiexec", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)] if ranks > 1 else []
    )
    # A child must not think that it belongs to this process's MPI world.
    inherited = ("OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "PMIX_", "ORTE_", "OMPI_APP")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(inherited)}
    environment["OMPI_MCA_mpi_yield_when_idle"] = "1"  # There may be more ranks than free cores.
    result = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=1500,
        cwd=cwd,
        env=environment,
    )
    assert not (check and result.returncode), result.stdout + result.stderr
    return result


def under_the_least_limit(functional):
    """Accelerated so that its sweeps keep as little as they can."""
    try:
        return fa.accelerate(functional, memory_limit=1)
    except fa.InputError as refusal:
        if not (least := re.search(r"needs at least (\S+) bytes", str(refusal))):
            raise
        return fa.accelerate(functional, memory_limit=float(least[1].replace(",", "")))
