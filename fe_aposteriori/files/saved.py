"""An analysis and its impact factors in a checkpoint, for new estimates with no new inversion."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from shutil import rmtree
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from pyadjoint import no_annotations

from .. import __version__
from ..assimilation.analysis import Analysis
from ..assimilation.budget import Budget
from ..assimilation.budgeting import Sensitivities
from ..assimilation.errors import Errors, require_errors
from ..assimilation.observations import per_name, uniform_readings
from ..estimator.factors import ImpactFactors
from ..exceptions import InputError
from ..fields.arrays import Array, Control, enlist
from ..fields.cells import mesh_of
from ..models import sphere
from ..models.boundaries import boundary_names, name_boundaries
from ..models.model import Model
from .field_store import FieldReader, FieldWriter
from .output import on_first_rank
from .saved_impact import control_rows, control_values, described, restored
from .saved_index import read_index, write_index

CHECKPOINT = "results.h5"


@dataclass(frozen=True, eq=False, repr=False)
class SavedResults:
    """What `load_results` returns. Its mappings have the QoIs' names as their keys.

    Attributes
    ----------
    mesh, space, times
        Of the states. New errors must be fields on this mesh.
    control
        The analysis.
    impacts
        The `ImpactFactors`.
    budget_tables, observations
        The ``table`` and the ``observations`` of each `Budget` that was saved.
    warnings
        Reasons to doubt these results, as they were given to `save_results`.
    """

    mesh: fd.MeshGeometry
    space: Any
    times: Array | None
    control: Control
    impacts: dict[str, ImpactFactors]
    budget_tables: dict[str, pd.DataFrame]
    observations: dict[str, pd.DataFrame]
    warnings: tuple[str, ...]
    _backgrounds: dict[str, Array] = field(repr=False)

    def biases(self, name: str, errors: Errors, model: Model | None = None) -> pd.Series:
        """How far these errors have moved the QoI of this name, by source and in "total".

        ``errors.data`` is a number, a mapping from sensors or variables to biases, or an array with
        an entry for each row of ``observations``. ``errors.forcing`` needs the ``model``, made
        again on ``space`` and ``times``.
        """
        if name not in self.budget_tables:
            raise InputError(f"There is no saved budget {name!r}, only {list(self.budget_tables)}.")
        require_errors(errors)
        same = model and model.space == self.space and np.array_equal(model.times, self.times)
        if errors.forcing is not None and not same:
            raise InputError(
                "A forcing needs model=, made again on the loaded mesh: for example "
                "Heat(saved.space, saved.times)."
            )
        table = self.observations[name]
        found = Sensitivities(
            self.impacts[name], table.sensitivity.to_numpy(), self._backgrounds[name]
        )
        parts = {
            "data": found.data @ _data_errors(table, errors.data),
            "background": found.background_bias(errors),
            "model": found.model_bias(errors, model).total,
        }
        return pd.Series(parts | {"total": sum(parts.values())}, name=name)

    @property
    def table(self) -> pd.DataFrame:
        """The ``value`` of each QoI, with the ``bias`` and the ``std`` of its budget."""
        rows = {name: {"value": impact.qoi_value} for name, impact in self.impacts.items()}
        for name, budget in self.budget_tables.items():
            rows[name] |= {"bias": budget["bias"].sum(), "std": np.linalg.norm(budget["std"])}
        return pd.DataFrame.from_dict(rows, orient="index")

    def __repr__(self) -> str:
        return "\n".join([str(self.table), *(f"warning: {each}" for each in self.warnings)])

    def _repr_html_(self) -> str:
        doubts = pd.DataFrame({"warning": self.warnings}).to_html(index=False)
        return self.table.to_html() + (doubts if self.warnings else "")


def _data_errors(table: pd.DataFrame, given: Any) -> Array:
    if isinstance(given, Mapping):
        given = per_name(table, given, "The data error", default=0.0)
    values = np.asarray(0.0 if given is None else given, dtype=float)
    if values.shape not in ((), (len(table),)) or not np.isfinite(values).all():
        raise InputError(
            "The data error must be finite: one number, a mapping, or one number for each of the "
            f"{len(table)} observations."
        )
    return values if values.ndim else values * uniform_readings(table)


@contextmanager
def _checkpoint(path: Path, mode: str, comm: Any) -> Iterator[fd.CheckpointFile]:
    file = fd.CheckpointFile(str(path), mode, comm=comm)
    try:
        yield file
    except BaseException:
        if comm.size == 1:  # Closing is collective, and the other ranks may not have failed.
            file.close()
        raise
    file.close()


def _impact_of(result: Budget | ImpactFactors) -> ImpactFactors:
    return result.impact if isinstance(result, Budget) else result


def _entry(name: str, result: Any, analysis: Analysis | None, fields: FieldWriter) -> Any:
    impact = _impact_of(result)
    entry = {"name": name, **described(impact, fields)}
    if isinstance(result, Budget):
        weights = impact._weights
        if analysis is None or weights.point is not analysis._point:
            raise InputError(f"The budget {name!r} must be saved with the Analysis that gave it.")
        by_background = analysis.problem._prior.solve(weights.influence)
        entry["background"] = control_rows(weights.layout, by_background, fields, dual=True)
        entry |= {"budget": result.table.reset_index(), "observations": result.observations}
    return entry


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
    weights = _impact_of(given[0])._weights
    path, mesh = Path(path), mesh_of(weights.states[0].space)
    fields = FieldWriter(mesh)
    index = {
        "written_by": __version__,
        "mesh": mesh.name,
        "sphere_resolution": sphere.resolution_of(mesh),
        "boundaries": list(boundary_names(mesh).items()),
        "times": analysis and analysis.problem.model.times.tolist(),
        "warnings": [str(each) for each in warnings],
        "qois": [_entry(str(name), each, analysis, fields) for name, each in results.items()],
    }

    def stage() -> Path:
        if path.is_dir() or (path.exists() and not overwrite):
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
        path.parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=".unfinished-", dir=path.parent), CHECKPOINT)

    def publish() -> None:
        write_index(scratch, index)
        os.replace(scratch, path)

    scratch = on_first_rank(mesh.comm, stage)
    try:
        with _checkpoint(scratch, "w", mesh.comm) as file:
            for number, control in enumerate(enlist(weights.layout.functions(weights.point))):
                file.save_function(control, name=f"analysis_{number}")
            index["spaces"] = fields.write(file)
        mesh.comm.barrier()
        on_first_rank(mesh.comm, publish)
    finally:
        if mesh.comm.rank == 0:
            rmtree(scratch.parent, ignore_errors=True)


@no_annotations
def load_results(path: str | Path, *, comm: Any = fd.COMM_WORLD) -> SavedResults:
    """Open a file of `save_results`, or the folder of a case's results, on any number of ranks.

    Firedrake's checkpoints can hold Python code, so open only those that you trust.
    """
    path = Path(path, CHECKPOINT) if Path(path).is_dir() else Path(path)
    index = on_first_rank(comm, lambda: read_index(path))
    with _checkpoint(path, "r", comm) as file:
        mesh = file.load_mesh(index["mesh"])
        fields = FieldReader(file, mesh, index["spaces"])
    name_boundaries(mesh, dict(index["boundaries"]))
    if index["sphere_resolution"]:
        sphere.note_resolution(mesh, index["sphere_resolution"])
    impacts = {entry["name"]: restored(entry, fields) for entry in index["qois"]}
    budgets = {entry["name"]: entry for entry in index["qois"] if "budget" in entry}
    weights = next(iter(impacts.values()))._weights
    return SavedResults(
        mesh,
        weights.states[0].space,
        index["times"] and np.array(index["times"]),
        weights.layout.functions(weights.point),
        impacts,
        {name: entry["budget"].set_index("source") for name, entry in budgets.items()},
        {name: entry["observations"] for name, entry in budgets.items()},
        tuple(index["warnings"]),
        {
            name: control_values(entry["controls"], entry["background"], fields, dual=True)
            for name, entry in budgets.items()
        },
    )
