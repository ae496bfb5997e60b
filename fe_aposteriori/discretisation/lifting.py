"""From the control and the fields of a problem to those of a richer one."""

from functools import cached_property

import numpy as np

from ..fields.arrays import Array, Layout
from ..impact.qoi import CalmForecast, Forecast, QoI
from ..impact.regularisation import regularisation
from ..models.model import matching_steps
from ..operators.transfer import Transfer
from ..solvers.lanczos import Operator
from .posed import Posed


class Lifting:
    def __init__(self, coarse: Posed, fine: Posed) -> None:
        self.coarse, self.fine = coarse, fine
        self._parts: dict = {}
        self._transfers: dict[tuple, Transfer] = {}
        self.control = self.between(coarse.layout, fine.layout)

    def between(self, coarse: Layout, fine: Layout) -> Transfer:
        if (key := (*coarse.spaces, *fine.spaces)) not in self._transfers:
            self._transfers[key] = Transfer(coarse, fine, self._parts)
        return self._transfers[key]

    @cached_property
    def prior(self) -> Operator:
        """The richer problem's B, or the inverse of its regularisation."""
        if self.fine.parts:
            return self.fine.parts.terms.prior.action
        cost = self.fine.cost(np.empty(0))
        return regularisation(cost, cost.point, None).action

    def increment(self, values: Array, detail: Array | None = None) -> Array:
        """The lift of a change of the control, plus B times a fine dual ``detail``."""
        if self.coarse.parts is None or self.coarse.parts.terms.prior.depends_on_mesh:
            return self.control.prolong(values) + (0.0 if detail is None else self.prior(detail))
        # Lifting B⁻¹ × values spares the finer B⁻¹ the kinks of a coarse field.
        dual = self.control.prolong_dual(self.coarse.parts.terms.prior.solve(values))
        return self.prior(dual if detail is None else dual + detail)

    def point(self, values: Array) -> Array:
        if self.coarse.parts is None or self.fine.parts is None:
            return self.increment(values)
        return self.fine.parts.terms.background + self.increment(
            values - self.coarse.parts.terms.background
        )

    def steps(self) -> Array:
        """Where each of the coarse problem's marked states is among the richer one's."""
        if self.coarse.parts is None or self.fine.parts is None:
            return np.empty(0, dtype=int)
        return matching_steps(self.coarse.parts.model.times, self.fine.parts.model.times)

    def qoi(self, qoi: QoI) -> QoI:
        """The same QoI, where a forecast keeps its time."""
        if not isinstance(qoi, Forecast) or self.coarse.parts is None or self.fine.parts is None:
            return qoi
        times = self.coarse.parts.model.times
        step = int(matching_steps(times[[0, qoi.step, -1]], self.fine.parts.model.times)[1])
        if isinstance(qoi, CalmForecast):
            return CalmForecast(step, qoi.qoi, tuple(self.fine.parts.model.times))
        return Forecast(step, qoi.qoi)
