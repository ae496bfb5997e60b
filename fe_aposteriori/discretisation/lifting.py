"""From the control and the fields of a problem to those of a richer one."""

from functools import cached_property

import numpy as np

from ..fields.arrays import Array, Layout
from ..impact.qoi import CalmForecast, Forecast, QoI
from ..impact.regularisation import regularisation
from ..models.model import matching_steps
from ..operators.transfer import Transfer
from ..solvers.lanczos import Operator
from .discrete_problem import DiscreteProblem


class Lifting:
    def __init__(self, coarse: DiscreteProblem, fine: DiscreteProblem) -> None:
        self.coarse, self.fine = coarse, fine
        self._parts: dict = {}
        self._transfers: dict[tuple, Transfer] = {}
        self.control = self.between(coarse.terms.layout, fine.terms.layout)

    def between(self, coarse: Layout, fine: Layout) -> Transfer:
        if (key := (*coarse.spaces, *fine.spaces)) not in self._transfers:
            self._transfers[key] = Transfer(coarse, fine, self._parts)
        return self._transfers[key]

    @cached_property
    def prior(self) -> Operator:
        """The richer problem's B, or the inverse of its regularisation."""
        if self.fine.terms.is_complete:
            return self.fine.terms.prior.action
        cost = self.fine.cost(np.empty(0))
        return regularisation(cost, cost.point, None, self.fine.terms.assumed_priors).action

    def increment(self, values: Array, detail: Array | None = None) -> Array:
        """The lift of a change of the control, plus B times a fine dual ``detail``."""
        if not self.coarse.terms.is_complete or self.coarse.terms.prior.depends_on_mesh:
            return self.control.prolong(values) + (0.0 if detail is None else self.prior(detail))
        # Lifting B⁻¹ × values spares the finer B⁻¹ the kinks of a coarse field.
        dual = self.control.prolong_dual(self.coarse.terms.prior.solve(values))
        return self.prior(dual if detail is None else dual + detail)

    def point(self, values: Array) -> Array:
        if not self.coarse.terms.is_complete:
            return self.increment(values)
        return self.fine.terms.background + self.increment(values - self.coarse.terms.background)

    def steps(self) -> Array:
        """Where each of the coarse problem's marked states is among the richer one's."""
        if self.coarse.model is None or self.fine.model is None:
            return np.empty(0, dtype=int)
        return matching_steps(self.coarse.model.times, self.fine.model.times)

    def qoi(self, qoi: QoI) -> QoI:
        """The same QoI, where a forecast keeps its time."""
        if not isinstance(qoi, Forecast) or self.coarse.model is None or self.fine.model is None:
            return qoi
        times = self.coarse.model.times
        step = int(matching_steps(times[[0, qoi.step, -1]], self.fine.model.times)[1])
        if isinstance(qoi, CalmForecast):
            return CalmForecast(step, qoi.qoi, tuple(self.fine.model.times))
        return Forecast(step, qoi.qoi)
