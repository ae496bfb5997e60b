"""After Ctrl-C at any moment, the same call gives the same answer."""

import signal
import time

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, assemble, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional
from own_inversion import mean
from pyadjoint import annotate_tape, get_working_tape
from support import annotating, flat, under_the_least_limit

import fe_aposteriori as fa
from fe_aposteriori import interrupts

TURNS = 6


@pytest.fixture(autouse=True)
def ctrl_c():
    """A shell has its background jobs ignore the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


class Diffusion:
    def __init__(self):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        self.m, self.u, self.old, v = Function(V), Function(V), Function(V), fd.TestFunction(V)
        u, self.data = self.u, Function(V).interpolate(1 + fd.SpatialCoordinate(V.mesh())[0])
        F = (20 * (u - self.old) * v + 0.1 * (1 + u**2) * inner(grad(u), grad(v))) * dx
        with annotating():
            u.assign(self.m)
            for _ in range(3):
                self.old.assign(u)
                fd.solve(F == 0, u)
            cost = assemble(((u - self.data) ** 2 + 0.1 * self.m**2) * dx)
            self.functional = ReducedFunctional(cost, Control(self.m))
        self.solver = fa.CachedSolver(fd.NonlinearVariationalProblem(F, u))
        self.fast = fa.accelerate(self.functional)
        self.limited = under_the_least_limit(self.functional)
        self.analysis = fa.optimise(self.functional, progress=False)
        seen = fa.Observations(fa.Sensors.at_points(V, [0.3]), [0.1], [[1.0]], std=0.1)
        prior = fa.Covariance.diagonal(V, 1.0)
        self.problem = fa.FourDVar(fa.Heat(V, [0, 0.05, 0.1]), Function(V), prior, seen)
        self.other = Function(V).assign(2.0)

    def budget(self, analysis=None):
        inputs = {"data": fa.Input(self.data, std=0.1)}
        return (analysis or self.analysis).budget(mean, inputs=inputs).std

    def analyse(self):
        return self.budget(fa.analyse(self.functional, self.analysis.control, progress=False))

    def optimise(self):
        return fa.optimise(self.functional, progress=False).cost

    def fourdvar(self):
        return self.problem.solve(progress=False).cost

    def accelerated(self, fast=None):
        fast = fast or self.fast
        values = [float(fast(self.other)), float(fast(self.data))]
        return [*values, *flat(fast.derivative()), *flat(fast.hessian(self.data))]

    def checkpointed(self):
        return self.accelerated(self.limited)

    def cached_solver(self):
        found = []
        for each in (self.data, self.other):
            self.old.dat.data[:] = each.dat.data_ro
            found += list(flat(self.solver.solve()))
        return found


@pytest.fixture(scope="module")
def diffusion():
    return Diffusion()


@pytest.fixture
def timer():
    """It counts this process's own time, so a busy machine does not move the interrupts."""
    before = signal.signal(signal.SIGPROF, signal.default_int_handler)
    yield lambda seconds: signal.setitimer(signal.ITIMER_PROF, seconds)
    signal.setitimer(signal.ITIMER_PROF, 0)
    signal.signal(signal.SIGPROF, before)


@pytest.mark.parametrize(
    "name",
    ["analyse", "budget", "optimise", "fourdvar", "accelerated", "checkpointed", "cached_solver"],
)
def test_an_interrupted_call_can_be_repeated(diffusion, timer, name):
    call, tape = getattr(diffusion, name), get_working_tape()
    call()
    start, expected = time.process_time(), call()
    seconds = time.process_time() - start
    for turn in range(TURNS):
        with pytest.raises(KeyboardInterrupt):
            timer(seconds * (0.001 + turn * 0.618 % 1))
            for _ in range(1000):
                call()
        assert not annotate_tape() and get_working_tape() is tape
        np.testing.assert_allclose(call(), expected, rtol=1e-6)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_interrupt_waits_only_for_the_next_step(diffusion):
    calls = []

    def interrupting(m):
        signal.raise_signal(signal.SIGINT)
        calls.append(m)
        return mean(m)

    with pytest.raises(KeyboardInterrupt):
        diffusion.analysis.budget(interrupting)
    assert len(calls) == 1


def test_a_second_interrupt_does_not_wait(diffusion, monkeypatch):
    monkeypatch.setattr(interrupts, "INSISTING_SECONDS", 0.01)

    def stuck(m):
        signal.raise_signal(signal.SIGINT)
        time.sleep(0.02)
        signal.raise_signal(signal.SIGINT)
        pytest.fail("It went on.")

    expected = diffusion.budget()
    with pytest.raises(KeyboardInterrupt) as raised:
        diffusion.analysis.budget(stuck)
    assert "stuck" in [entry.name for entry in raised.traceback]
    assert diffusion.budget() == pytest.approx(expected)
