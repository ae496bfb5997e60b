"""How large a case may be, and the memory that it needs."""

import math
from dataclasses import dataclass

from ..exceptions import InputError
from ..operators.operator_cache import SHARE_OF_MEMORY, SHARE_OF_STEP_MATRICES, available_memory
from .schema import Case

MOST_UNKNOWNS, MOST_STEPS = 100_000_000, 1_000_000
GB = 1e9
# Vectors of the state's size for each step: on the tape, and in each QoI's impact factors.
VECTORS = {"heat": (25, 10), "shallow-water": (45, 15)}
# Bytes for each unknown and step of the matrices that speed up Hessian solves, where there is room.
STEP_MATRICES = {"heat": 350, "shallow-water": 2300}
PROGRAM_BYTES, STEP_BYTES, OBSERVATION_BYTES, OPTIMISER_BYTES = 0.5 * GB, 30_000, 300, 2 * GB


@dataclass(frozen=True)
class Size:
    unknowns: int
    dimension: int
    steps: int
    observations: int

    def refined(self, in_space: int, in_time: int) -> "Size":
        unknowns = self.unknowns * 2 ** (self.dimension * in_space)
        return Size(unknowns, self.dimension, self.steps * 2**in_time, self.observations)


def check_steps(steps: float) -> None:
    if steps > MOST_STEPS:
        raise InputError(
            f"The case has {steps:,.0f} time steps, and the limit is {MOST_STEPS:,}. Lengthen "
            "time.step, or shorten time.end. Plain numbers are seconds."
        )


def built_in_size(case: Case, steps: int, observations: int) -> Size | None:
    """The size of a case whose mesh need not be made to know it."""
    if case.mesh.kind == "gmsh":
        return None
    if case.mesh.kind == "sphere":
        return Size(210 * case.mesh.resolution**2, 2, steps, observations)
    nodes = [case.model.degree * cells + (not case.mesh.periodic) for cells in case.mesh.cells]
    return Size(math.prod(nodes), len(nodes), steps, observations)


def _bytes_for(case: Case, size: Size, limit_gb: float | None = None) -> float:
    tape, factors = VECTORS[case.model.kind]
    n, qois = size.unknowns, len(case.qois)
    # Entries of the sparse factors in nested-dissection order, for the model and the prior.
    fill = {1: 10, 2: 20 * math.log2(n), 3: 30 * n ** (1 / 3)}[size.dimension]
    room = SHARE_OF_STEP_MATRICES * SHARE_OF_MEMORY * available_memory()
    trajectory = (size.steps + 1) * 8.0 * n * (tape + qois * factors)
    trajectory += min(STEP_MATRICES[case.model.kind] * n * size.steps, room)
    return (
        min(trajectory, GB * (limit_gb or math.inf))
        + (size.steps + 1) * STEP_BYTES
        + 12 * n * fill
        + min(OPTIMISER_BYTES, 8 * n * 800)
        + OBSERVATION_BYTES * size.observations * (1 + qois)
    )


def check_size(case: Case, size: Size) -> float:
    """The estimated memory in bytes, if the case is within the limits."""
    levels = range(case.studies.refinement_levels or int(case.studies.discretisation))
    # An estimate of the discretisation error works on a mesh finer than that of its level.
    sizes = [size.refined(n, n) for n in levels] + [size.refined(n + 1, n) for n in levels[-1:]]
    why = " with the finer meshes of its studies" if sizes else ""
    # Those studies keep whole trajectories.
    limit_gb = None if sizes else case.solver.memory_limit_gb
    sizes = sizes or [size]
    if sizes[-1].unknowns > MOST_UNKNOWNS:
        raise InputError(
            f"The case has {sizes[-1].unknowns:,} unknowns{why}, and the limit is "
            f"{MOST_UNKNOWNS:,}. Use a coarser mesh."
        )
    needed = PROGRAM_BYTES + sum(_bytes_for(case, each, limit_gb) for each in sizes)
    available = GB * case.solver.memory_gb if case.solver.memory_gb else available_memory()
    if needed > available:
        raise InputError(
            f"The case needs about {needed / GB:,.1f} GB of memory for {size.unknowns:,} unknowns "
            f"and {size.steps:,} steps{why}, and there are {available / GB:,.1f} GB. Use a coarser "
            "mesh or fewer steps, or set solver.memory_limit_gb to recompute states in place of "
            "keeping them. If the run has more memory, say so in solver.memory_gb."
        )
    return needed
