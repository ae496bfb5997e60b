"""Numbers that tell one ensemble from another, but not one optimiser or partition from another."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ..estimator.change import Change
from ..estimator.problem import Problem
from ..exceptions import NumericalError
from ..fields.arrays import Array, Layout, enlist
from ..fields.numbering import Numbering
from ..files.results.members import Setting
from ..impact.qoi import QoI, evaluate

PROBES = 4


class _Sketch:
    """Seeded random functionals for each part of a layout, since the parts' units differ."""

    def __init__(self, layout: Layout) -> None:
        rng, self._layout = np.random.default_rng(0), layout
        self.duals = []
        for index, part in enumerate(layout.parts):
            rows = np.zeros((PROBES, layout.size))
            own = Numbering(part).scatter(rng.standard_normal((PROBES, part.dim())))
            rows[:, layout.split_parts(np.arange(layout.size))[index]] = own
            self.duals.append(rows)

    def __call__(self, values: Array) -> list[list[float]]:
        return [self._layout.dot(rows, values).tolist() for rows in self.duals]


def _responses(
    problem: Problem, qoi: QoI, points: Sequence[Array], weights: Array
) -> tuple[list[list[float]], list[list[float]]]:
    """The weighted predictions, and the QoI, at those of the points where they exist."""
    predictions, values = [], []
    for point in points:
        try:
            predictions += (weights @ problem.prediction(point)).tolist()
            values.append(evaluate(qoi, problem.cost, point))
        except (NumericalError, fd.ConvergenceError):
            continue
    return [predictions], [values]


def fingerprint(problem: Problem, qoi: QoI, mean: Change, drawn: Change) -> dict[str, Setting]:
    """Each entry depends only on what it names and on those before it."""
    ideal = problem.terms
    problem.optimum.include(qoi)
    layout, count, rng = ideal.layout, len(ideal.table), np.random.default_rng(0)
    probes = rng.standard_normal((PROBES, count))
    weighted = np.array([ideal.noise.solve(each) for each in probes])
    precision = np.sqrt(np.linalg.norm(weighted, axis=0) / np.linalg.norm(probes, axis=0))
    weights = probes * precision  # They take the units out of the observations.
    correlation = weights @ ideal.noise.action(weights[0])

    of_control = _Sketch(layout)
    images = [ideal.prior.action(rows[0]) for rows in of_control.duals]
    # A standard deviation in each part, since QoIs and models can agree at the background.
    step = sum(x / np.sqrt(layout.dot(rows[0], x)) for rows, x in zip(of_control.duals, images))
    points = [ideal.background + sign * step for sign in (0, 1, -1)]
    predictions, values = _responses(problem, qoi, points, weights)

    def sketches(errors: Change) -> tuple[Setting, Setting]:
        data = np.zeros(count) if errors.data is None else errors.data
        shift = np.zeros(layout.size) if errors.background is None else errors.background
        return [(weights @ data).tolist()], of_control(shift)

    biased: Setting = []
    if mean.model:
        with_error = problem.changed_by(Change(model=mean.model))
        biased = sum(_responses(with_error, qoi, points, weights), [])
    model_noise: Setting = []
    if drawn.model:
        states = Layout([problem.state_space])
        fields = enlist(drawn.model[0].model)
        steps = zip(rng.standard_normal(len(fields)), fields)
        model_noise = _Sketch(states)(sum(factor * states.join(x) for factor, x in steps))
    return {
        "number of controls": layout.dimension,
        "number of observations": count,
        "background": of_control(ideal.background),
        "prior covariance": of_control(sum(images)),
        "observations' covariance": [[*(probes @ np.log(precision)), *correlation]],
        "observed values": [(weights @ ideal.values).tolist()],
        "model or sensors": predictions,
        "QoI": values,
        **dict(zip(("errors of the data", "errors of the background"), sketches(mean))),
        "errors of the model": biased,
        **dict(zip(("noise of the data", "noise of the background"), sketches(drawn))),
        "noise of the model": model_noise,
    }


def fingerprint_of_format_1(problem: Problem, member: Problem, qoi: QoI) -> dict[str, Setting]:
    """``member`` is the problem of member 0."""
    ideal, first = problem.terms, member.terms
    point, other = ideal.background, first.background
    cost, perturbed = problem.cost, member.cost
    gradient = cost.gradient(point)
    return {
        "number of controls": ideal.layout.dimension,
        "number of observations": len(ideal.table),
        "cost at the background": cost.value(point),
        "gradient at the background": ideal.layout.dot(gradient, ideal.prior.action(gradient)),
        "QoI at the background": evaluate(qoi, cost, point),
        "cost of member 0 at its background": perturbed.value(other),
        "QoI of member 0 at its background": evaluate(qoi, perturbed, other),
    }
