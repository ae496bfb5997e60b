"""Refinement studies: uniform, and adapted to the QoI."""

import time
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pandas as pd

from ..estimator.analysis import Analysis, problem_of
from ..exceptions import InputError
from ..fields.arrays import Array, function, view
from ..impact.qoi import QoI
from ..models.refining import refined, refined_where, require_adaptable
from ..progress import progress_of
from .discrete_problem import Builder, as_discrete, built
from .estimate import DiscretisationError, Estimate, Settings, require_portable, warn_of_doubts
from .lifting import Lifting
from .observed_orders import Level

# The default tolerance as a share of the QoI's std. It adds 1 % to the squared error.
WELL_BELOW = 0.1
# What a level's optimiser may leave, as a share of the last level's discretisation error.
OF_LAST_ERROR = 0.003


@dataclass(frozen=True, eq=False, repr=False)
class RefinementStudy:
    """A QoI on a sequence of meshes.

    Attributes
    ----------
    table
        A row for each level: the state's ``unknowns``, the ``steps``, the QoI's ``value``, the
        ``estimate`` of its error with the parts in ``space`` and ``time``, the ``actual`` error,
        the ``effectivity``, the observed ``order`` in the mesh size, the QoI's ``data_std`` and its
        whole ``std``, and the seconds for the solve and for the estimate.
    levels
        The `DiscretisationError` of each level, with its analysis and indicators.
    reference, reference_error
        The value that ``actual`` is measured from, and an estimate of its own error; or NaN.
    stopped
        Why there is no further level: "levels", "tolerance", "budget" or "unknowns".
    """

    table: pd.DataFrame
    levels: list[DiscretisationError] = field(repr=False)
    reference: float
    reference_error: float
    stopped: str

    @property
    def fine_enough_from(self) -> int | None:
        """The level from which the error stays below the uncertainty that the data leave."""
        below = self.table.space.abs() + self.table.time.abs() < self.table.data_std
        return int(below[::-1].cummin()[::-1].idxmax()) if below.iloc[-1] else None

    def _notes(self) -> list[str]:
        notes = {
            "tolerance": ["Stopped because the estimate is within the tolerance."],
            "budget": ["Stopped because the estimate is below a tenth of the QoI's std."],
            "unknowns": ["Stopped at the limit on unknowns, before the tolerance was met."],
        }.get(self.stopped, [])
        notes += [
            f"On level {k}, {text}." for k, each in enumerate(self.levels) for text in each.doubts
        ]
        notes.append(f"The last estimate in space is by {self.levels[-1].method}.")
        if self.stopped == "budget" and self.table.data_std.isna().all():
            notes.append(
                "That std holds if your cost is minus a log posterior. If not, give a tolerance."
            )
        if np.isfinite(self.reference_error):
            notes.append(f"The reference is {self.reference:.9g} ± {self.reference_error:.1e}.")
        if (level := self.fine_enough_from) is not None:
            notes.append(
                f"From level {level} on, the discretisation error is below the data's uncertainty: "
                "more refinement is wasted."
            )
        return notes

    def __repr__(self) -> str:
        shown = self.table.dropna(axis=1, how="all")
        text = shown.to_string(float_format="{:.3g}".format, formatters={"value": "{:.8g}".format})
        return "\n".join([text, *self._notes()])

    def _repr_html_(self) -> str:
        return self.table.to_html() + "".join(f"<p>{note}</p>" for note in self._notes())


class _Ladder:
    """Solves level after level, each starting from the one before."""

    def __init__(self, settings: Settings, qoi: QoI) -> None:
        self._settings, self._qoi = settings, qoi
        self._latest: Analysis | None = None
        self._earlier: list[Level] = []
        self.rows: list[dict[str, float]] = []
        self.levels: list[DiscretisationError] = []

    def solve(
        self,
        mesh: fd.MeshGeometry,
        step: float | None,
        rtol: float,
        atol: float = 0.0,
        limit: float = np.inf,
    ) -> bool:
        """Add a level, unless it would have more unknowns than the limit."""
        began, start = time.perf_counter(), None
        fine = built(self._settings.build, mesh, step)
        require_portable(self._qoi, fine.model)
        if self._latest is not None:
            if fine.space.dim() > limit:
                return False
            lifting = Lifting(as_discrete(problem_of(self._latest)), fine)
            start, self._qoi = (
                lifting.point(problem_of(self._latest).optimum.point),
                lifting.qoi(self._qoi),
            )
        self._step = step
        self._latest = fine.solve(start, rtol, atol, f"level {len(self.rows)}")
        self.rows.append(
            {
                "unknowns": fine.space.dim(),
                "steps": fine.steps,
                "value": self._latest.evaluate(self._qoi),
                "solve_seconds": mesh.comm.bcast(time.perf_counter() - began),
            }
        )
        return True

    def estimate(self) -> DiscretisationError:
        assert self._latest is not None
        began, analysis = time.perf_counter(), self._latest
        work = Estimate(analysis, self._qoi, self._step, self._settings, self._earlier)
        error = work.result()
        seconds = problem_of(analysis).optimum.layout.comm.bcast(time.perf_counter() - began)
        self.rows[-1] |= {"estimate": error.total, "space": error.space, "time": error.time}
        self.rows[-1] |= {"data_std": work.data_std, "std": np.sqrt(work.impact.posterior_variance)}
        self.rows[-1] |= {"estimate_seconds": seconds}
        self.levels.append(error)
        self._earlier.append(work.level)
        return error

    def status(self) -> str:
        return f"level {len(self.rows) - 1}, {self.rows[-1]['unknowns']} unknowns"

    def study(self, reference: float, reference_error: float, stopped: str) -> RefinementStudy:
        warn_of_doubts(self.levels[-1])
        everything = pd.DataFrame(self.rows).rename_axis("level")
        table = everything.iloc[: len(self.levels)].assign(actual=everything.value - reference)
        table["effectivity"] = table.estimate / table.actual
        cells = [level.by_cell.function_space() for level in self.levels]
        finer = np.log(pd.Series([space.dim() for space in cells])).diff()
        error = table.actual if np.isfinite(reference) else table.estimate
        table["order"] = -np.log(error.abs()).diff() / finer * cells[0].mesh().topological_dimension
        table["next_solve_seconds"] = everything.solve_seconds.shift(-1)
        columns = "unknowns steps value estimate space time actual effectivity order data_std std"
        timings = ["solve_seconds", "estimate_seconds", "next_solve_seconds"]
        return RefinementStudy(
            table[columns.split() + timings], self.levels, reference, reference_error, stopped
        )


def _extrapolated(values: Array) -> float:
    """The limit of three values that converge geometrically (Aitken); else the last of them."""
    first, second = np.diff(values[-3:])
    return float(
        values[-1] + second**2 / (first - second) if first * second > second**2 else values[-1]
    )


def uniform_study(
    build: Builder,
    qoi: QoI,
    mesh: fd.MeshGeometry,
    step: float | None = None,
    *,
    levels: int = 3,
    reference: float | None = None,
    reference_levels: int = 1,
    careful: bool = False,
    orders: tuple[float, float] | None = None,
    rtol: float = 1e-8,
    progress: bool = True,
) -> RefinementStudy:
    """Solve and estimate on ``levels`` meshes, halving the cells and the step each time.

    Parameters
    ----------
    build, qoi, step, careful, orders
        As for `discretisation_error`. A forecast's step is one of the first level. Your own
        functional is minimised by Newton's method, at first from where it was recorded.
    reference
        The true QoI, if it is known.
    reference_levels
        Otherwise this many finer levels are solved too, and the last three are extrapolated at
        their observed order. With 0 there is no actual error.
    """
    if levels < 1 or reference_levels < 0:
        raise InputError("A study needs at least one level.")
    ladder = _Ladder(Settings(build, orders, careful), qoi)
    count = levels + (reference_levels if reference is None else 0)
    with progress_of("Uniform study", mesh.comm, progress) as report:
        for level in range(count):
            mesh = refined(mesh) if level else mesh
            ladder.solve(mesh, step and step / 2**level, rtol)
            if level < levels:
                ladder.estimate()
            report((level + 1) / count, ladder.status())
    values, uncertainty = np.array([row["value"] for row in ladder.rows]), np.nan
    if reference is None and reference_levels:
        reference = _extrapolated(values) if count > 2 else values[-1]
        uncertainty = abs(reference - (_extrapolated(values[:-1]) if count > 3 else values[-2]))
    return ladder.study(np.nan if reference is None else reference, uncertainty, "levels")


def dorfler_marks(indicators: fd.Function, fraction: float) -> fd.Function:
    """1 on the fewest cells that hold this fraction of the indicators' magnitudes."""
    sizes = np.abs(view(indicators))
    falling = np.sort(np.concatenate(indicators.comm.allgather(sizes)))[::-1]
    sums = np.cumsum(falling)
    threshold = falling[np.searchsorted(sums, fraction * sums[-1])]
    # Cells that tie by symmetry are marked together, whatever round-off says.
    return function(indicators.function_space(), 1.0 * (sizes >= threshold * (1 - 1e-6)))


def adaptive_study(
    build: Builder,
    qoi: QoI,
    mesh: fd.MeshGeometry,
    step: float | None = None,
    *,
    tolerance: float | None = None,
    max_unknowns: int = 100_000,
    fraction: float = 0.5,
    reference: float | None = None,
    careful: bool = False,
    orders: tuple[float, float] | None = None,
    rtol: float | None = None,
    progress: bool = True,
) -> RefinementStudy:
    """Solve, estimate, mark and refine, until the errors in space and time sum to the tolerance.

    Parameters
    ----------
    build, qoi, step, careful, orders, reference
        As for `uniform_study`. The step is halved whenever its error is the larger one.
    tolerance
        By default a tenth of the QoI's std from the data and the prior. For that, your own cost
        must be minus the log of the posterior.
    max_unknowns
        No mesh with more is solved on.
    fraction
        Of the indicators' magnitudes that the refined cells hold (Dörfler's marking).
    rtol
        Of the solves. By default each stops once its own error is far below the mesh's.
    """
    if not ((tolerance is None or tolerance >= 0) and 0 < fraction <= 1):
        raise InputError("The tolerance cannot be negative, and fraction is above 0 and up to 1.")
    require_adaptable(mesh)
    ladder, stopped, atol = _Ladder(Settings(build, orders, careful), qoi), "unknowns", 0.0
    with progress_of("Adaptive study", mesh.comm, progress) as report:
        while ladder.solve(mesh, step, rtol or 1e-8, atol, max_unknowns):
            error, row = ladder.estimate(), ladder.rows[-1]
            report(row["unknowns"] / max_unknowns, ladder.status())
            size = abs(error.space) + abs(error.time)
            wanted = WELL_BELOW * row["std"] if tolerance is None else tolerance
            if size <= wanted and not error.doubts:
                stopped = "budget" if tolerance is None else "tolerance"
                break
            if rtol is None:  # The optimiser moves the QoI by at most its std times ‖∇j‖ in B.
                atol = OF_LAST_ERROR * size / row["std"]
            if step and abs(error.time) > max(abs(error.space), min(size, wanted) / 2):
                step /= 2
            mesh = refined_where(dorfler_marks(error.by_cell, fraction))
    return ladder.study(np.nan if reference is None else reference, np.nan, stopped)
