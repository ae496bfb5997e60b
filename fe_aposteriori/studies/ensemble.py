"""Checks a predicted mean and variance against many perturbed inverse problems."""

import gc
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from firedrake.petsc import PETSc
from scipy import stats

from ..estimator.analysis import Analysis, problem_of
from ..estimator.budget import Budget
from ..exceptions import InputError, NumericalError, TrustWarning
from ..fields.checks import require_probability
from ..files.results.members import Setting, format_of, open_folder, other_settings, store_member
from ..fourdvar.problem import FourDVar
from ..impact.errors_and_noise import Errors, Noise
from ..impact.inputs import Inputs
from ..impact.optimum import Request
from ..impact.preconditioners import Preconditioner
from ..impact.qoi import QoI
from ..process import on_first_rank
from ..progress import progress_of
from ..tape.members import require_one_member
from ..writing import all_writing_to
from .ensemble_members import Members
from .experiments import analysis_of, require_stated

NUMBERS_BEFORE_COLLECTING = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleResult:
    """The members' errors of the QoI, beside what impact factors predict.

    Attributes
    ----------
    members
        A row for each: its ``actual`` error, the ``estimate`` for its own errors, its optimiser's
        ``iterations``, and why it failed if it did (``failure``; its ``actual`` is then NaN).
    predicted_mean
        The mean of the estimates for the mean errors at the ideal optimum and at their own.
    budget
        Of the problem with the mean errors. Its ``std`` is the predicted one.
    """

    members: pd.DataFrame
    predicted_mean: float
    budget: Budget

    @property
    def _good(self) -> pd.DataFrame:
        good = self.members[self.members.failure == ""]
        if len(good) < 3:
            raise NumericalError(f"Only {len(good)} members converged: too few for statistics.")
        return good

    @property
    def table(self) -> pd.DataFrame:
        """The `intervals` at 99 %."""
        return self.intervals(0.99)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The ``predicted`` mean and variance, the ``ensemble``'s, and its confidence intervals."""
        require_probability(level, "The level")
        errors, tails = self._good.actual, np.array([1 - level, 1 + level]) / 2
        freedom, mean, variance = len(errors) - 1, errors.mean(), errors.var()
        table = pd.DataFrame(
            [
                [self.predicted_mean, mean, *(mean + stats.t.ppf(tails, freedom) * errors.sem())],
                [
                    self.budget.std**2,
                    variance,
                    *(freedom * variance / stats.chi2.isf(tails, freedom)),
                ],
            ],
            index=["mean", "variance"],
            columns=["predicted", "ensemble", "low", "high"],
        )
        return table.assign(inside=table.predicted.between(table.low, table.high))

    @property
    def variance_ratio(self) -> float:
        """Predicted variance over the ensemble's."""
        return float(self.budget.std**2 / self._good.actual.var())

    @property
    def paired_slope(self) -> float:
        """The regression slope of actual on estimated error, which has no sampling noise."""
        return float(stats.linregress(self._good.estimate, self._good.actual).slope)

    def __repr__(self) -> str:
        failed = self.members[self.members.failure != ""]
        lines = [f"{len(self.members)} members"]
        lines += [f"member {number} FAILED: {why}" for number, why in failed.failure.items()]
        if len(self.members) - len(failed) >= 3:
            lines[0] += f", paired slope {self.paired_slope:.4f}; 99 % intervals:"
            lines.insert(1, self.table.to_string(float_format="{:.4g}".format))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return self.table.to_html()


def _disagreement(
    name: str, stored: dict[str, Any], found: float | None, accuracy: float, floor: float
) -> str | None:
    if found is None or abs(found - stored[name]) <= accuracy * abs(found) + floor:
        return None
    return (
        f"member {stored['member']} has the {name} {stored[name]:.6g} there and {found:.6g} here, "
        "so the QoI, the noise, the errors or the problem differ"
    )


def run_ensemble(
    ideal: FourDVar | Analysis,
    qoi: QoI,
    errors: Errors | None = None,
    noise: Noise | None = None,
    *,
    members: int,
    inputs: Inputs | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    ensemble: fd.Ensemble | None = None,
    preconditioner: Preconditioner | None = None,
    rtol: float = 1e-8,
    max_iterations: int = 1000,
    progress: bool = True,
) -> EnsembleResult:
    """Solve one perturbed problem for each member, whose errors depend on the seed and its number.

    Parameters
    ----------
    ideal
        The problem without errors, or its `Analysis`.
    errors, noise
        The mean and the covariances of the errors, as for `Analysis.budget`.
    inputs
        `Input`s. The analysis that is given has their biases already, so the ideal problem is a
        private copy without them. For a `FourDVar` with no ``errors`` or ``noise``, only the inputs
        are drawn: add ``noise=Noise()`` to draw the data and the background too.
    folder
        Keeps each member as it finishes. A later call with the same settings goes on from there,
        and one with others is refused.
    ensemble
        Runs members side by side. Build the mesh on ``ensemble.comm``.
    preconditioner, rtol, max_iterations
        For each member's solve. By default that of the mean errors preconditions it.
    """
    if members < 3:
        raise InputError(f"An ensemble needs at least 3 members, not {members}.")
    request = Request(preconditioner, rtol=rtol, max_iterations=max_iterations, progress=progress)
    given = problem_of(analysis_of(ideal, Request(rtol=rtol, progress=progress)))
    optimum = given.optimum
    comm = optimum.layout.comm
    if ensemble is not None and comm.size != ensemble.comm.size:
        raise InputError("Build the problem's mesh on the ensemble's communicator, ensemble.comm.")
    world = comm if ensemble is None else ensemble.global_comm
    require_stated(given, errors, noise, inputs)
    require_one_member(optimum.cost.members, "run_ensemble")
    source = Members(given, qoi, errors, noise, inputs, seed, request)

    stored: list[dict[str, Any]] = []
    if folder is not None:
        version = on_first_rank(world, lambda: format_of(Path(folder)))
        settings: dict[str, Setting] = {"seed": int(seed), "rtol": rtol} | source.settings(version)
        stored = on_first_rank(world, lambda: open_folder(Path(folder), settings))
    budget, expected, ideal_value = source.budget, source.expected, source.ideal_value

    def run_member(number: int) -> dict[str, Any]:
        estimate = expected + source.deviation(number)
        member = {"member": number, "actual": None, "estimate": estimate, "iterations": 0}
        try:
            after = source.solve(number)
        except (NumericalError, fd.ConvergenceError) as error:
            return member | {"failure": str(error)}
        actual = None if after.failure else after.evaluate(qoi) - ideal_value
        iterations = len(after.history) - 1
        return member | {"actual": actual, "iterations": iterations, "failure": after.failure or ""}

    def disagreements() -> Iterator[str | None]:
        """The members themselves show what the settings miss, as far as the solvers' accuracy."""
        loosest = max(rtol, optimum.rtol, 1e-12)
        accuracy = np.sqrt(loosest)
        floor = accuracy * (budget.std + abs(expected))
        for each in (
            stored if ensemble is None else stored[ensemble.ensemble_rank :: ensemble.ensemble_size]
        ):
            yield _disagreement(
                "estimate", each, expected + source.deviation(each["member"]), accuracy, floor
            )
        # These settings do not tell apart QoIs that differ only in their curvature.
        good = [each for each in stored if not each["failure"]]
        if good and (version == 1 or inputs or not source.has_fingerprint):
            each = max(good, key=lambda each: abs(each["estimate"]))
            floor += accuracy * np.sqrt(budget.impact.posterior_variance) + 1e-12 * abs(ideal_value)
            yield _disagreement(
                "actual", each, run_member(each["member"])["actual"], accuracy, floor
            )

    if folder is not None:
        for difference in filter(None, world.allgather(next(filter(None, disagreements()), None))):
            raise other_settings(Path(folder), difference)
    # A higher limit or a better preconditioner may mend a failure, so it is tried again.
    finished = [each for each in stored if each["member"] < members and not each["failure"]]
    waiting = sorted(set(range(members)) - {each["member"] for each in finished})
    if ensemble is not None:
        waiting = waiting[ensemble.ensemble_rank :: ensemble.ensemble_size]
    mine, uncollected = [], 0
    tape_size = len(optimum.cost.sweeps.needed) * (optimum.layout.dimension + 1000) // 2
    # Those who cannot store a member stop, and tell the others when they meet again.
    with (
        all_writing_to(folder or "a file", world),
        progress_of("Ensemble", world, progress) as report,
    ):
        for number in waiting:
            mine.append(run_member(number))
            if folder is not None:
                on_first_rank(comm, partial(store_member, Path(folder), mine[-1]))
            # Only the cycle collector frees a member's tape, and it is slow beside a small member.
            if (uncollected := uncollected + tape_size) > NUMBERS_BEFORE_COLLECTING:
                uncollected = 0
                gc.collect()
                PETSc.garbage_cleanup(comm)
            report(
                len(mine) / len(waiting), f"{len(mine)} of this process's {len(waiting)} members"
            )
    shares = [mine] if ensemble is None else ensemble.ensemble_comm.allgather(mine)
    table = pd.DataFrame(sum(shares, finished)).set_index("member").sort_index()
    if len(failed := table.index[table.failure != ""]):
        message = f"Members {list(failed)} failed, and the statistics leave them out."
        warnings.warn(message, TrustWarning, stacklevel=2)
    return EnsembleResult(table.astype({"actual": float}), expected, budget)
