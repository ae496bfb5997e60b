"""Whether a jump or a kink in the QoI spoils its first-order budget, at the size of the errors.

A derivative does not see the edge of a region move, nor a threshold that is about to be crossed.
Where the QoI's forms hold such a switch, the optimum is moved as the errors would move it, and the
QoI is evaluated there. One that Python's own ``if`` or ``max`` makes is looked for along ζ.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..fields.arrays import Array
from ..impact.errors_and_noise import Errors
from ..impact.factors import weights_of
from ..impact.optimum import Answer
from ..impact.probes import along_influence, unless_broken
from ..solvers.conjugate_gradients import Stop
from .budget import Budget
from .change import Change, forcing_error, model_error
from .problem import Problem
from .sources import InputSource, Source, effect

# How far the QoI may depart from its linearisation: as a share of the biases, and of the std.
OF_BIAS, OF_STD = 0.1, 0.25
ROUND_OFF = 1e-9
DRAWS, RESPONSE = 4, Stop(1e-3, 50)
# How far along ζ to look, in standard deviations, and how often to halve that line, twice over.
STDS, HALVINGS = 2.0, 6


class OfThreshold(str):
    """A finding that solving again, with the errors, would answer."""


def _negated(change: Change, problem: Problem) -> Change:
    minus = lambda values: None if values is None else -values
    space = problem.state_space
    model = (
        Errors(model=model_error(each, space, -1.0), forcing=forcing_error(each, -1.0))
        for each in change.model
    )
    return Change(
        minus(change.data),
        minus(change.background),
        tuple(model),
        [(item, -values) for item, values in change.shifts],
        tuple((entries, -values) for entries, values in change.named),
    )


def _has_break(function: Callable[[float], float], low: float, high: float) -> bool:
    """Halving an interval divides a second difference by 4, but at a kink only by 2."""
    values = [function(each) for each in np.linspace(low, high, 3)]
    bends = []
    for _ in range(2 * HALVINGS):
        places = np.linspace(low, high, 5)
        five = np.insert(values, [1, 2], [function(places[1]), function(places[3])])
        differences = np.abs(np.diff(five, 2))
        start = int(np.argmax(differences))
        low, high, values = places[start], places[start + 2], list(five[start : start + 3])
        bends.append(differences[start])
    return bool(bends[-1] > bends[HALVINGS - 1] / 3.0**HALVINGS)


class Thresholds:
    def __init__(
        self, problem: Problem, sources: Sequence[Source], answer: Answer, budget: Budget
    ) -> None:
        self._problem, self._sources, self._answer = problem, sources, answer
        self._optimum, self._weights = problem.optimum, weights_of(answer.impact)
        self._value, self._variance = budget.value, answer.impact.posterior_variance
        self._rows = budget.table.loc[[each.name for each in sources]]
        self._biases = float(self._rows["bias"].abs().sum())
        self._std = float(np.linalg.norm(self._rows["std"]))

    def _mean(self, compute: Callable[[], float]) -> float:
        """Over the members of an Ensemble. It is NaN if the QoI breaks down in one."""
        found = self._problem.terms.members.allgather(unless_broken(compute))
        return float(np.mean([np.nan if each is None else each for each in found]))

    def _departures(self, change: Change, extra: float, signs: Sequence[int]) -> list[float]:
        """From the linearisation, after one step of Newton's method for the changed problem.

        What cannot be applied to this tape moves the control along ζ, as an ``extra`` effect does.
        """
        problem, optimum = self._problem, self._optimum
        applied = replace(change, named=(), model=change.model if problem.author.model else ())
        claimed = effect(problem, self._answer, applied)
        if self._variance > 0:
            extra += effect(problem, self._answer, change) - claimed
        along = extra / self._variance if self._variance > 0 else 0.0
        step: Array | None = None
        departures = []
        for sign in signs:
            cost = problem.changed_by(applied if sign > 0 else _negated(applied, problem)).cost
            if step is None:
                with cost.program.probing():
                    pull = cost.gradient(optimum.point)
                pull = sign * (optimum.cost.gradient(optimum.point) - pull)
                step = optimum.solver.iterate(pull, RESPONSE).values
            target = optimum.point + sign * (step + along * self._weights.influence)
            point = optimum.bounds.clipped(target) if optimum.bounds else target
            linear = sign * (claimed + along * self._variance)
            linear += optimum.layout.dot(self._weights.qoi_gradient, point - target)
            with cost.program.probing():
                value = self._mean(lambda: self._answer.qoi_at(cost, point))  # noqa: B023
            departures.append(value - self._value - linear)
        return departures

    def _is_far(self, departure: float, allowed: float) -> bool:
        return abs(departure) > allowed + ROUND_OFF * abs(self._value)

    def _of_bias(self) -> str | None:
        known = sum((each.known for each in self._sources), Change())
        found = unless_broken(lambda: self._departures(known, 0.0, [-1])) if known else None
        if not found or not self._is_far(found[0], OF_BIAS * max(self._biases, self._std / 10)):
            return None
        bias = self._rows["bias"].sum()
        return f"the known errors move it by about {bias - found[0]:+.2g}, not by {bias:+.2g}"

    def _of_draw(self, rng: np.random.Generator) -> list[float]:
        random = [each for each in self._sources if each.is_random]
        # The members of an Ensemble may spawn different numbers of streams for a row.
        change = sum((s.draw(own) for s, own in zip(random, rng.spawn(len(random)))), Change())
        named = [each.name for each in random if isinstance(each, InputSource) and each.named]
        extra = rng.standard_normal() * np.linalg.norm(self._rows.loc[named, "std"])
        return self._departures(change, float(extra), [1, -1])

    def _of_noise(self) -> str | None:
        if not any(each.is_random for each in self._sources):
            return None
        rng = np.random.default_rng(0)
        drawn = (unless_broken(lambda: self._of_draw(rng)) or [] for _ in range(DRAWS))
        found = [each for own in drawn for each in own if np.isfinite(each)]
        departure = float(np.sqrt(np.mean(np.square(found)))) if found else 0.0
        if not self._is_far(departure, OF_STD * max(self._std, self._biases / 10)):
            return None
        return f"noise moves it by about {departure:.2g} besides its std of {self._std:.2g}"

    def _along_influence(self) -> str | None:
        optimum, influence = self._optimum, self._weights.influence
        qoi_at = along_influence(self._answer.linear.qoi, optimum.cost, self._weights)
        if qoi_at is None or not self._variance > 0:
            return None
        moved = lambda distance: self._mean(lambda: qoi_at(distance)) - self._value
        bias, spread = float(self._rows["bias"].sum()), STDS * self._std
        for change in dict.fromkeys((-bias - spread, -bias + spread)):
            end = change / self._variance
            start = -end / 8  # The kink may be at the optimum itself.
            if optimum.bounds and end:
                ends = (
                    optimum.bounds.longest_step(optimum.point, e * influence) for e in (start, end)
                )
                start, end = (e * np.clip(room, 0, 1) for e, room in zip((start, end), ends))
            actual = moved(end) if end else 0.0
            linear = end * self._variance
            is_far = self._is_far(actual - linear, OF_BIAS * (self._biases + spread))
            if is_far and _has_break(moved, start, end):
                return f"an error that should move it by {linear:+.2g} moves it by {actual:+.2g}"
        return None

    def findings(self) -> tuple[str, ...]:
        if any(self._problem.terms.members.allgather(self._answer.linear.has_switch)):
            signs = [self._of_bias(), self._of_noise()]
        else:
            signs = [self._along_influence()]
        if not any(signs):
            return ()
        start = "the QoI has a jump or a kink, which its first-order rows miss"
        return (OfThreshold(f"{start}: {', and '.join(filter(None, signs))}"),)
