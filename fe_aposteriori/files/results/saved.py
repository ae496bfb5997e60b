"""An analysis and its impact factors in a checkpoint, for new estimates with no new inversion."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from shutil import rmtree

import firedrake as fd
import numpy as np
import pandas as pd
from mpi4py import MPI
from pyadjoint import no_annotations

from ... import __version__
from ...estimator.analysis import Analysis, problem_of
from ...estimator.budget import Budget
from ...estimator.change import background_error, model_estimate, require_errors
from ...estimator.problem import ADD_PRIOR, needs_sensors
from ...exceptions import InputError
from ...fields.arrays import Array, Control, Space, enlist
from ...fields.cells import mesh_of
from ...impact.errors_and_noise import Errors, PerObservation
from ...impact.factors import ImpactFactors, weights_of
from ...impact.weighing import Weights
from ...interrupts import defers_interrupts
from ...models.model import Model
from ...process import on_first_rank
from ...tape.members import require_one_member
from ...terms.observations import per_name
from ...terms.sensors import uniform_readings
from ...writing import UNFINISHED
from . import saved_inputs
from .field_store import FieldReader, FieldWriter
from .point_store import is_cloud
from .saved_impact import control_rows, control_values, described, restored
from .saved_index import read_index, write_index

CHECKPOINT = "results.h5"


@dataclass(frozen=True, eq=False, repr=False)
class SavedResults:
    """What `load_results` returns. Its mappings have the QoIs' names as their keys.

    Attributes
    ----------
    mesh, space, times
        Of the states, or of the (first) control if none were marked.
        New errors must be fields on the meshes that were loaded.
    control
        The analysis. Each control is on its own mesh.
    impacts
        The `ImpactFactors`.
    budget_tables, observations
        The ``table`` and the ``observations`` of each `Budget` that was saved.
    sensitivities
        Those of each `Budget` to its inputs. One to scalar data on a ``VertexOnlyMesh`` is a
        ``Series`` by position.
    warnings
        Reasons to doubt these results, as they were given to `save_results`.
    """

    mesh: fd.MeshGeometry
    space: Space
    times: Array | None
    control: Control
    impacts: dict[str, ImpactFactors]
    budget_tables: dict[str, pd.DataFrame]
    observations: dict[str, pd.DataFrame]
    warnings: tuple[str, ...]
    _backgrounds: dict[str, Array] = field(repr=False)
    sensitivities: dict[str, dict[str, saved_inputs.Restored]] = field(default_factory=dict)

    def biases(self, name: str, errors: Errors, model: Model | None = None) -> pd.Series:
        """How far these errors have moved the QoI of this name, by source and in "total".

        ``errors.data`` is a number, a mapping from sensors or variables to biases, or an array with
        an entry for each row of ``observations``. ``errors.forcing`` needs the ``model``, made
        again on ``space`` and ``times``.
        """
        if name not in self.budget_tables:
            raise InputError(f"There is no saved budget {name!r}, only {list(self.budget_tables)}.")
        table = self.observations[name]
        has_data = "time" in table
        has_prior = name in self._backgrounds
        if not (has_data or has_prior):
            raise InputError(
                "Errors describe a FourDVar, or a cost with fa.misfit and fa.prior. Integrate an "
                f"input's error against its field in sensitivities[{name!r}]."
            )
        require_errors(errors)
        if errors.data is not None and not has_data:
            raise InputError(needs_sensors("An error of the data"))
        if errors.background is not None and not has_prior:
            raise InputError(f"An error of the background needs a prior. Record it: {ADD_PRIOR}")
        if errors.model is not None and not weights_of(self.impacts[name]).states:
            raise InputError("An error of the model's steps needs states, and none were marked.")
        same = model and model.space == self.space and np.array_equal(model.times, self.times)
        if errors.forcing is not None and not same:
            raise InputError(
                "A forcing needs model=, made again on the loaded mesh: for example "
                "Heat(saved.space, saved.times)."
            )
        impact = self.impacts[name]
        layout = weights_of(impact).layout
        shift = background_error(errors, layout)
        parts = {
            "data": table.sensitivity.to_numpy() @ _data_errors(table, errors.data),
            "background": 0.0 if shift is None else layout.dot(self._backgrounds[name], shift),
            "model": model_estimate(impact, errors, model).total
            if weights_of(impact).states
            else 0.0,
        }
        return pd.Series(parts | {"total": sum(parts.values())}, name=name)

    @property
    def table(self) -> pd.DataFrame:
        """The ``value`` of each QoI, with the ``bias`` and the ``std`` of its budget."""
        rows = {name: {"value": impact.qoi_value} for name, impact in self.impacts.items()}
        for name, budget in self.budget_tables.items():
            rows[name] |= {"bias": budget["bias"].sum(skipna=False)}
            rows[name] |= {"std": np.linalg.norm(budget["std"])}
        return pd.DataFrame.from_dict(rows, orient="index")

    def __repr__(self) -> str:
        return "\n".join([str(self.table), *(f"warning: {each}" for each in self.warnings)])

    def _repr_html_(self) -> str:
        doubts = pd.DataFrame({"warning": self.warnings}).to_html(index=False)
        return self.table.to_html() + (doubts if self.warnings else "")


def _data_errors(table: pd.DataFrame, given: PerObservation | None) -> Array:
    if isinstance(given, Mapping):
        given = per_name(table, given, "The data error", default=0.0)
    values = np.asarray(0.0 if given is None else given, dtype=float)
    if values.shape not in ((), (len(table),)) or not np.isfinite(values).all():
        raise InputError(
            "The data error must be finite: one number, a mapping, or one number for each of the "
            f"{len(table)} observations."
        )
    return values if values.ndim else values * uniform_readings(table)


def _main_space(weights: Weights) -> Space:
    return weights.state_space if weights.states else weights.layout.spaces[0]


def _impact_of(result: Budget | ImpactFactors) -> ImpactFactors:
    return result.impact if isinstance(result, Budget) else result


def _entry(
    name: str, result: ImpactFactors | Budget, analysis: Analysis | None, fields: FieldWriter
) -> dict[str, object]:
    impact = _impact_of(result)
    entry = {"name": name, **described(impact, fields)}
    if isinstance(result, Budget):
        weights = weights_of(impact)
        if analysis is None or weights.point is not problem_of(analysis).optimum.point:
            raise InputError(f"The budget {name!r} must be saved with the Analysis that gave it.")
        terms = problem_of(analysis).terms
        if terms.priors:
            by_background = terms.inverse_of_priors(weights.influence)
            entry["background"] = control_rows(weights.layout, by_background, fields, dual=True)
        if found := result.sensitivities:
            entry["inputs"] = [[key, saved_inputs.described(found[key], fields)] for key in found]
        entry |= {"budget": result.table.reset_index(), "observations": result.observations}
    return entry


def _version(
    results: list[Budget | ImpactFactors], analysis: Analysis | None, fields: FieldWriter
) -> int:
    """The lowest that can hold these results, so that as many releases as possible open them."""
    if len(fields.meshes) > 1 or is_cloud(fields.meshes[0]):
        return 3
    weights = weights_of(_impact_of(results[0]))
    has_inputs = any(isinstance(each, Budget) and each.sensitivities for each in results)
    is_plain = weights.states and weights.scale == 1 and not has_inputs
    return 1 if is_plain and (analysis is None or problem_of(analysis).author.model) else 2


@defers_interrupts
@no_annotations
def save_results(
    path: str | Path,
    results: Mapping[str, Budget | ImpactFactors],
    analysis: Analysis | None = None,
    *,
    warnings: tuple[str, ...] = (),
    overwrite: bool = False,
) -> None:
    """Write a Firedrake checkpoint, which appears whole or not at all. Every rank calls this.

    Parameters
    ----------
    results
        For each QoI of one problem, by name: its `Budget`, or only its `ImpactFactors`.
    analysis
        The analysis that gave the budgets.
    warnings
        Reasons to doubt the results, to be kept with them.
    """
    kinds = Budget | ImpactFactors
    given = list(results.values()) if isinstance(results, Mapping) else []
    if not given or not all(isinstance(each, kinds) for each in given):
        raise InputError("save_results takes a mapping from names to Budgets or ImpactFactors.")
    weights = weights_of(_impact_of(given[0]))
    require_one_member(weights.members, "save_results")
    for other in (weights_of(_impact_of(each)) for each in given):
        layout = weights.layout
        if other.layout.spaces != layout.spaces or layout.sum(other.point != weights.point):
            raise InputError("The results that are saved together must be of one optimum.")
    path = Path(path)
    mesh = mesh_of(_main_space(weights))
    fields = FieldWriter(mesh, spills=not weights.are_kept)
    has_times = analysis is not None and bool(problem_of(analysis).terms.count and weights.states)
    index = {
        "written_by": __version__,
        "times": problem_of(analysis).times.tolist() if analysis and has_times else None,
        "warnings": [str(each) for each in warnings],
        "qois": [_entry(str(name), each, analysis, fields) for name, each in results.items()],
    }

    def stage() -> Path:
        if path.is_dir() or (path.exists() and not overwrite):
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
        path.parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=UNFINISHED, dir=path.parent), path.name)

    def publish() -> None:
        write_index(scratch, index, _version(given, analysis, fields))
        os.replace(scratch, path)

    scratch = on_first_rank(mesh.comm, stage)
    try:
        controls = enlist(weights.layout.functions(weights.point))
        index |= fields.write(scratch, {f"analysis_{k}": each for k, each in enumerate(controls)})
        on_first_rank(mesh.comm, publish)
    finally:
        if mesh.comm.rank == 0:
            rmtree(scratch.parent, ignore_errors=True)


@no_annotations
def load_results(path: str | Path, *, comm: MPI.Comm = fd.COMM_WORLD) -> SavedResults:
    """Open a file of `save_results`, or the folder of a case's results, on any number of ranks.

    Firedrake's checkpoints can hold Python code, so open only those that you trust.
    """
    path = Path(path, CHECKPOINT) if Path(path).is_dir() else Path(path)
    index = on_first_rank(comm, lambda: read_index(path))
    fields = FieldReader(path, index, comm)
    impacts = {entry["name"]: restored(entry, fields) for entry in index["qois"]}
    budgets = {entry["name"]: entry for entry in index["qois"] if "budget" in entry}
    weights = weights_of(next(iter(impacts.values())))
    return SavedResults(
        mesh_of(_main_space(weights)),
        _main_space(weights),
        index["times"] and np.array(index["times"]),
        weights.layout.functions(weights.point),
        impacts,
        {name: entry["budget"].set_index("source") for name, entry in budgets.items()},
        {name: entry["observations"] for name, entry in budgets.items()},
        tuple(index["warnings"]),
        {
            name: control_values(entry["controls"], entry["background"], fields, dual=True)
            for name, entry in budgets.items()
            if "background" in entry
        },
        {
            name: {key: saved_inputs.restored(e, fields) for key, e in entry.get("inputs", [])}
            for name, entry in budgets.items()
        },
    )
