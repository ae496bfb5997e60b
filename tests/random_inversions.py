"""Small random inversions in plain Firedrake, checked against differences of untaped runs.

python tests/random_inversions.py 500        seeds 0 to 499
python tests/random_inversions.py 17 18      seed 17 alone

Each is recorded at one point, which for half of them is zero, and checked at another. It is right,
refused (by a TapeError or a TrustWarning), or wrong in silence. Other exceptions count as wrong.
"""

import gc
import re
import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cache, cached_property
from random import Random

import firedrake as fd
import numpy as np
from catalogue import (
    DIRECT,
    KRYLOV,
    differences,
    like,
    solver_of,
    square,
    state_of,
    total,
    values_of,
    write,
)
from firedrake import assemble, dx
from firedrake.adjoint import Control, ReducedFunctional, Tape, annotate_tape, stop_annotating
from random_operations import OPERATIONS, READERS, Bench, number_inside_form, refilled_through_dat
from scipy.linalg import block_diag
from support import annotating, under_the_least_limit

import fe_aposteriori as fa

STEP, ERROR_SIZE = 1e-3, 1e-5


BOUNDARY_DATA = {
    "none": None,
    "number": lambda r: 0.5,
    "constant": lambda r: r.pulse,
    "real": lambda r: r.rate,
    "field": lambda r: r.source,
    "state": lambda r: r.old,
    "expression": lambda r: r.old * r.source,
}
NEVER_ZERO = ("number", "constant", "real")
# What is done to a condition on ``source`` before the first solve, and before the second.
BOUNDARY_CHANGES = {
    "set_value": (
        lambda r, bc: bc.set_value(r.old * r.source),
        lambda r, bc: bc.set_value(r.source),
    ),
    "homogenize": (lambda r, bc: bc.homogenize(), lambda r, bc: bc.restore()),
    "restore": (lambda r, bc: bc.restore(), lambda r, bc: bc.homogenize()),
}
TWO_STEPS = {"snes_max_it": 2, "snes_convergence_test": "skip", "snes_linesearch_type": "basic"}
JACOBI = {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_convergence_test": "skip"}
PICARD = {"snes_rtol": 1e-14, "snes_stol": 1e-14, "snes_linesearch_type": "basic"}
# On the shortest rod, PETSc would take every pivot for zero.
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_zeropivot": 1e-50}
METHODS = {
    "direct": {"solver_parameters": DIRECT},
    "Krylov": {"solver_parameters": KRYLOV},
    "two Newton steps": {"solver_parameters": TWO_STEPS},
    "three Jacobi sweeps": {"solver_parameters": {**JACOBI, "ksp_max_it": 3}},
    "Picard": {"solver_parameters": {**PICARD, **CHOLESKY}},
    "conditions not applied first": {"solver_parameters": DIRECT, "pre_apply_bcs": False},
    "one such step": {"solver_parameters": {"snes_type": "ksponly"}, "pre_apply_bcs": False},
}
# The methods that each equation draws from.
EQUATIONS = {
    "nonlinear": ["direct", "two Newton steps", "conditions not applied first", "one such step"],
    "conduction": ["Picard"],
    "coupled": ["direct", "direct", "two Newton steps"],
    "linear": ["direct", "Krylov", "three Jacobi sweeps"],
    "load": ["direct", "three Jacobi sweeps"],
    "load with conditions": ["direct"],
    "rough load": ["direct"],
    "point load": ["direct"],
}
CONTROLS = ["V", "Q", "P", "RR", "QR", "R"]


@dataclass(frozen=True)
class Recipe:
    """``controls`` has the letter of each control's space, and ``units`` its size.

    ``limits`` says, for each check, whether it runs under the least limit on memory.
    """

    seed: int = 0
    controls: str = "Q"
    units: tuple = (1.0,)
    equation: str = "nonlinear"
    solver: str = "reused"
    method: str = "direct"
    boundary: str = "none"
    before: tuple = ()
    after: tuple = ()
    pulses: tuple = (0.9, 0.4)
    misfit: str = "field"
    error: str = "cost"
    is_forecast: bool = False
    length: float = 1.0
    cost_unit: float = 1.0
    qoi_unit: float = 1.0
    scale: float = 1.0
    is_at_zero: bool = False
    limits: tuple = (False, True)

    @classmethod
    def draw(cls, seed):
        pick = (random := Random(seed)).choice
        unit = lambda: pick([1.0, 1.0, 1e-14, 1e14, 10.0 ** random.randint(-13, 13)])
        is_at_zero = seed % 2 == 1
        # Only at zero is the recorded number the same for all seeds, and so its kernel.
        operations = OPERATIONS + 2 * is_at_zero * [number_inside_form]
        some = lambda: tuple(pick(operations) for _ in range(random.randint(0, 2)))
        controls, equation = pick(CONTROLS), pick([*EQUATIONS, "nonlinear", "linear"])
        boundaries = [*BOUNDARY_DATA, *BOUNDARY_CHANGES]
        boundary = pick(boundaries + is_at_zero * [b for b in boundaries if b not in NEVER_ZERO])
        method = pick(EQUATIONS[equation])
        can_be_cached = "pre_apply_bcs" not in METHODS[method]
        steps = 2 if boundary in BOUNDARY_CHANGES else pick([1, 2, 2])
        return cls(
            seed=seed,
            controls=controls,
            units=tuple(unit() for _ in controls),
            equation=equation,
            solver=pick(["fresh", "reused", "cached" if can_be_cached else "reused"]),
            method=method,
            boundary=boundary,
            before=some(),
            after=some(),
            pulses=tuple(random.uniform(0.3, 1.0) for _ in range(steps)),
            misfit=pick(["field", "points", "power"]),
            error=pick(["cost", "model", "initial"]),
            is_forecast=pick([True, False]),
            length=pick([1.0, 1.0, 1e-14, 1e14]),
            cost_unit=unit(),
            qoi_unit=unit(),
            scale=pick([1.0, 1.0, 30.0]),
            is_at_zero=is_at_zero,
            limits=(pick([False, False, True]),),
        )

    @property
    def may_be_refused(self):
        """No tape can tell where a number in a form, or new values in ``.dat``, came from."""
        return not {number_inside_form, refilled_through_dat}.isdisjoint(self.before + self.after)


@cache
def mass_matrix(space):
    """Of the prior, from squares alone."""
    norm = lambda values: square(*like([fd.Function(space)], values))
    return differences(norm, np.zeros(space.dim()), step=1.0)[1] / 2


class Inversion:
    """The script of a recipe. Points are arrays of all the controls, each in its own unit."""

    PRIOR_WEIGHT = 20.0

    def __init__(self, recipe, solver):
        self.recipe, self.kind, self.solver = recipe, solver, None
        self.rod = r = Bench(recipe.length, offset=0.0 if recipe.is_at_zero else 0.2)
        self.controls = [fd.Function(getattr(r, letter)) for letter in recipe.controls]
        if recipe.controls == "V" and recipe.units == (1.0,):
            self.controls = [r.source]  # Forms read it directly, and the script may overwrite it.
        sizes = [each.function_space().dim() for each in self.controls]
        self.units = np.repeat(recipe.units, sizes)
        self.backgrounds = like(self.controls, 0.0 * self.units)
        self.data = write([fd.Function(r.V)], [0.2, 0.9, 0.4])[0]
        self._run = cache(self._run)
        self.fields = [*r.fields, r.load, *self.controls, *self.backgrounds, self.data]

    def start_at(self, point):
        for dat in (dat for field in (*self.rod.fields, self.rod.load) for dat in field.dat):
            dat.data[...] = 0.0
        write(self.controls, point * self.units)

    def weight_of(self, field):
        is_on_points = field.function_space() == self.rod.P
        return self.PRIOR_WEIGHT / (1.0 if is_on_points else self.recipe.length)

    def prior(self):
        cost = 0.0
        for m, background, unit in zip(self.controls, self.backgrounds, self.recipe.units):
            gap = fd.Function(m.function_space()).assign(m / unit - background)
            cost += self.weight_of(m) * square(gap)
        return cost

    def _read_controls(self):
        r, m, unit = self.rod, self.controls[0], self.recipe.units[0]
        if self.recipe.controls[0] == "Q":
            r.source.interpolate(r.cells.assign(m / unit))
        elif self.recipe.controls[0] == "P":
            loads = r.point_loads(r.points.assign(m / unit))
            r.load.assign(0.3 * r.length * loads)
            fd.solve(fd.TrialFunction(r.V) * r.v * dx == r.load, r.source)
        elif m is not r.source:
            r.source.assign(m / unit)
        if len(self.controls) > 1:
            floor = 0.25 * self.recipe.is_at_zero  # Some operations divide by it.
            r.rate.assign(self.controls[1] / self.recipe.units[1] + floor)
        else:
            r.rate.assign(0.5 + 0.3 * total(r.source) / r.length)
        if number_inside_form in self.recipe.before + self.recipe.after:
            r.number = 0.8125 + total(r.source) / r.length

    def _condition(self, data):
        r = self.rod
        return fd.DirichletBC(r.W.sub(0) if self.recipe.equation == "coupled" else r.V, data, 1)

    @cached_property
    def changing_condition(self):
        return self._condition(self.rod.source)

    def _problem(self):
        r, kind, boundary = self.rod, self.recipe.equation, self.recipe.boundary
        equation = {
            "nonlinear": lambda: r.nonlinear() == 0,
            "conduction": lambda: r.conduction() == 0,
            "coupled": lambda: r.coupled() == 0,
            "linear": lambda: r.matrix() == r.forcing(),
            "point load": lambda: r.matrix() == r.forcing() + r.load,
        }.get(kind, lambda: r.matrix() == r.load)()
        u = r.mixed if kind == "coupled" else r.u
        if boundary in BOUNDARY_CHANGES:
            return equation, u, self.changing_condition
        data = BOUNDARY_DATA[boundary]
        return equation, u, data and self._condition(data(r))

    @cached_property
    def _forcing(self):
        return self.rod.forcing()

    def _assemble_load(self):
        r, kind = self.rod, self.recipe.equation
        if kind == "load":
            assemble(r.forcing() if annotate_tape() else self._forcing, tensor=r.load)
        elif kind == "load with conditions":
            assemble(self._forcing, tensor=r.load, bcs=self._far_end)
        elif kind == "rough load":
            with stop_annotating():
                assemble(self._forcing)  # Only to look at it, with the default rule.
            assemble(
                self._forcing, tensor=r.load, form_compiler_parameters={"quadrature_degree": 1}
            )
        elif kind == "point load":
            r.load.assign(0.1 * r.length * r.point_loads(r.points.interpolate(r.source)))

    @cached_property
    def _far_end(self):
        return fd.DirichletBC(self.rod.V, 0, 2)

    def _solve(self):
        r, kind = self.rod, self.recipe.equation
        self._assemble_load()
        keywords = dict(METHODS[self.recipe.method])
        if self.recipe.method == "Picard":
            keywords["J"] = r.conduction(fd.TrialFunction(r.V))
        if self.kind == "fresh":
            equation, u, bcs = self._problem()
            fd.solve(equation, u, bcs=bcs, **keywords)
        else:
            if self.solver is None:
                self.solver = solver_of(*self._problem(), self.kind == "cached", **keywords)
            self.solver.solve()
        if kind == "coupled":
            r.u.assign(r.mixed.sub(0))

    def _misfit(self):
        r, gap = self.rod, fd.Function(self.rod.V).assign(self.rod.u - self.data)
        if self.recipe.misfit == "points":
            return square(assemble(fd.interpolate(gap, r.P)))
        mean = square(gap) / r.length
        return mean if self.recipe.misfit == "field" else (1 + mean) ** 0.5

    def misfits(self, mark):
        r, recipe = self.rod, self.recipe
        cost = 0.0
        self._read_controls()
        r.u.assign(0.5 * r.source + r.offset)
        mark(r.u)
        for step, pulse in enumerate(recipe.pulses):
            r.level = pulse
            r.pulse.assign(pulse)
            r.old.assign(r.u)
            for operation in recipe.before:
                operation(r)
            if recipe.before:
                r.old.assign(0.5 * (r.old + r.u))
            if recipe.boundary in BOUNDARY_CHANGES:
                BOUNDARY_CHANGES[recipe.boundary][step % 2](r, self.changing_condition)
            self._solve()
            # The guide asks for the mark as soon as the state is made, before anything reads it.
            writers = [k + 1 for k, each in enumerate(recipe.after) if each not in READERS]
            for operation in recipe.after[: (end := max(writers, default=0))]:
                operation(r)
            mark(r.u)
            for operation in recipe.after[end:]:
                operation(r)
            cost += self._misfit()
        return cost

    def of_state(self, x, m=None):
        return self.recipe.qoi_unit * square(x) / self.recipe.length

    def of_controls(self, m):
        return self.recipe.qoi_unit * total(m[-1]) / self.recipe.units[-1]

    def cost_error(self, k, x, m=None):
        return self.recipe.cost_unit * (k + 1) * total(x) / self.recipe.length

    def errors(self):
        """As ``estimate`` takes them, and as ``untaped`` commits them."""
        return {
            "cost": {"cost_error": self.cost_error},
            "model": {"model_error": lambda k, x, m: fd.Function(self.rod.V).assign(0.5 * x + 1)},
            "initial": {"initial_error": 1.0},
        }[self.recipe.error]

    def _run(self, point, size):
        """The misfits, the cost's error and the forecast, with that much error in the model."""
        states, terms, error = [], [], self.recipe.error

        def mark(u):
            if error == "cost":
                terms.append(self.cost_error(len(states), u))
            elif error == "model" and states:
                u.dat.data[:] += size * (0.5 * states[-1] + 1)
            elif error == "initial" and not states:
                u.dat.data[:] += size
            states.append(values_of(u))

        self.start_at(np.array(point))
        return self.misfits(mark), sum(terms), self.of_state(self.rod.u)

    def _outcome(self, point, size):
        return self._run(tuple(point), 0.0 if self.recipe.error == "cost" else size)

    @cached_property
    def precision(self):
        """The prior is gap · precision gap."""
        blocks = (self.weight_of(m) * mass_matrix(m.function_space()) for m in self.controls)
        return block_diag(*blocks)

    def untaped(self, point, background, size=0.0):
        """The scaled cost, with that much of the error."""
        (misfits, error, _), gap = self._outcome(point, size), point - background
        cost = self.recipe.cost_unit * (misfits + gap @ self.precision @ gap)
        return self.recipe.scale * (cost + size * error)

    def qoi_at(self, point, size=0.0):
        if self.recipe.is_forecast:
            return self._outcome(point, size)[2]
        return self.of_controls(like(self.controls, point * self.units))


@dataclass(frozen=True)
class Reference:
    """At the optimum. ``pull`` is the part of the gradient that the prior balances."""

    background: np.ndarray
    value: float
    pull: np.ndarray
    hessian: np.ndarray
    qoi_error: float
    qoi_size: float


def reference(model, optimum, step=STEP, size=ERROR_SIZE):
    """Moves the background so that the point is the optimum, and solves again with the error."""
    recipe = model.recipe
    pull, hessian = differences(lambda point: model.untaped(point, optimum), optimum, step)
    precision = 2 * recipe.scale * recipe.cost_unit * model.precision
    background = optimum + np.linalg.solve(precision, pull)
    value, ideal = model.untaped(optimum, background), model.qoi_at(optimum)
    # So small an error moves the optimum so little that one Newton step finds it.
    wrong = lambda point: model.untaped(point, background, size)
    slopes = [wrong(optimum + h) - wrong(optimum - h) for h in step * np.eye(len(optimum))]
    moved = optimum - np.linalg.solve(hessian, slopes) / (2 * step)
    change = (model.qoi_at(moved, size) - ideal) / size
    return Reference(background, value, pull, hessian, change, abs(ideal))


def extrapolated(model, optimum, name):
    """Without the leading errors in the step and in the error's size. It takes more runs."""
    sizes = (10 * ERROR_SIZE, -10 * ERROR_SIZE)
    fine, coarse = (
        sum(getattr(reference(model, optimum, step, size), name) for size in sizes) / 2
        for step in (STEP, 2 * STEP)
    )
    return (4 * fine - coarse) / 3


def require_close(what, got, right, tolerance, size=0.0, sharper=None):
    """Where the differences themselves may be too rough, ``sharper`` gives better ones."""
    is_close = lambda: np.max(np.abs(got - right)) <= tolerance * max(np.max(np.abs(right)), size)
    if sharper and not is_close():
        right = sharper()
    assert is_close(), f"{what}: got {got}, right {right}"


def check(recipe, script=Inversion):
    random, model = np.random.default_rng(recipe.seed), script(recipe, recipe.solver)
    units = model.units
    guess, optimum, direction = random.uniform(0.5, 1.0, (3, len(units)))
    guess = 0 * guess if recipe.is_at_zero else guess
    untaped = script(recipe, "reused")
    right = reference(untaped, optimum)
    write(model.backgrounds, right.background)
    model.start_at(guess)
    trajectory = fa.Trajectory()
    with annotating() as tape:
        controls = [Control(each) for each in model.controls]
        cost = recipe.cost_unit * (model.prior() + model.misfits(trajectory.mark))
        functional = ReducedFunctional(cost, controls, scale=recipe.scale)
    fields, at = state_of(Tape(), model.fields), like(model.controls, optimum * units)
    recorded = recipe.scale * float(cost)
    require_close("recorded value", recorded, untaped.untaped(guess, right.background), 1e-9)

    for is_limited in recipe.limits:
        given = under_the_least_limit(functional) if is_limited else functional
        fast = fa.accelerate(given)
        require_close("value", float(fast(at)), float(right.value), 1e-9)
        gradient = values_of(fast.derivative()) * units
        sharper = lambda: extrapolated(untaped, optimum, "pull") - right.pull
        require_close("gradient", gradient, 0.0, 1e-4, np.abs(right.pull).max(), sharper)
        action = values_of(fast.hessian(like(at, direction * units))) * units
        sharper = lambda: extrapolated(untaped, optimum, "hessian") @ direction
        require_close("Hessian action", action, right.hessian @ direction, 2e-6, sharper=sharper)

        before = state_of(tape, model.fields)
        qoi = fa.Forecast(-1, model.of_state) if recipe.is_forecast else model.of_controls
        impact = fa.impact_factors(given, trajectory, qoi, at, progress=False)
        estimate = impact.estimate(**model.errors()).total
        sharper = lambda: extrapolated(untaped, optimum, "qoi_error")
        require_close("estimate", estimate, right.qoi_error, 2e-4, 1e-2 * right.qoi_size, sharper)
        assert state_of(tape, model.fields) == before, "The user's tape has changed."
    assert state_of(Tape(), model.fields) == fields, "The user's fields have changed."


def refusal_of(recipe):
    """None if it is right. If it is wrong in silence, this raises."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", fa.TrustWarning)
        try:
            check(recipe)
        except (fa.TapeError, fa.TrustWarning) as refusal:
            return refusal
    return None


def cause_of(refusal):
    """Its first sentence, without what differs from seed to seed."""
    sentence = re.split(r"\.\s", str(refusal))[0]
    return f"{type(refusal).__name__}: " + re.sub(r"-?\d+(\.\d+)?(e[-+]?\d+)?", "#", sentence)


def main(seeds):
    gc.freeze()
    gc.set_threshold(50_000)  # UFL makes so many objects that collections take a while.
    start, counts, causes, wrong = time.perf_counter(), Counter(), defaultdict(list), []
    for seed in seeds:
        recipe = Recipe.draw(seed)
        try:
            refusal = refusal_of(recipe)
            outcome = "right" if refusal is None else "refused"
            if refusal is not None:
                causes[cause_of(refusal)].append(seed)
        except Exception:
            outcome = "wrong"
            wrong.append(seed)
            print(recipe, traceback.format_exc(limit=-2), sep="\n")
        counts[outcome] += 1
        print(f"seed {seed}: {outcome}, {time.perf_counter() - start:.0f} s", flush=True)
    print(f"{counts['right']} right, {counts['refused']} refused, {len(wrong)} wrong in silence")
    for cause, refused in causes.items():
        print(f"Refused {len(refused)}, {cause}. Seeds: {refused}")
    if wrong:
        print(f"Wrong: {wrong}")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main(range(*map(int, sys.argv[1:] or ["36"]))))
