"""Fields for ParaView."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.output import VTKFile
from mpi4py import MPI

from ...fields.arrays import Array, function, is_real, parts_of, view
from ...writing import all_writing_to

MOST_SNAPSHOTS = 50


def named_parts(name: str, field: fd.Function) -> dict[str, fd.Function]:
    """Copies of the parts that vary in space. Those of a shallow-water state get their names."""
    spaces = parts_of(field.function_space())
    names = [name] if len(spaces) == 1 else [f"{name}_wind", f"{name}_height"]
    parts = {}
    for label, space, part in zip(names, spaces, field.subfunctions):
        if not is_real(space):
            parts[label] = function(space, view(part))
            # Firedrake writes its XML in ASCII.
            parts[label].rename(label.encode("ascii", "xmlcharrefreplace").decode())
    return parts


def _opened(path: Path, comm: MPI.Comm) -> VTKFile:
    # If Firedrake failed to make this folder, the other ranks would wait for ever.
    with all_writing_to(path, comm):
        path.with_suffix("").mkdir(parents=True, exist_ok=True)
    with all_writing_to(path, comm):
        return VTKFile(str(path), comm=comm)


def write_fields(path: Path, fields: Mapping[str, fd.Function]) -> None:
    parts = [part for pair in fields.items() for part in named_parts(*pair).values()]
    file = _opened(path, parts[0].comm)
    with all_writing_to(path, file.comm):
        file.write(*parts)


def write_states(
    path: Path, times: Array, states_at: Callable[[Sequence[int]], Sequence[fd.Function]]
) -> None:
    steps = np.unique(np.linspace(0, len(times) - 1, MOST_SNAPSHOTS).round().astype(int))
    states = states_at(list(steps))
    file = _opened(path, states[0].comm)
    for step, state in zip(steps, states):
        with all_writing_to(path, file.comm):
            file.write(*named_parts("state", state).values(), time=float(times[step]))
