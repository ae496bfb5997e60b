"""The members of a Firedrake ``Ensemble``, each of which holds one term of a cost."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
from firedrake import ConvergenceError
from firedrake.adjoint import EnsembleReducedFunctional
from mpi4py import MPI
from pyadjoint import ReducedFunctional

from ..exceptions import InputError, ModelFailure, TapeError
from ..fields.arrays import Array, global_sum
from ..writing import WriteFailure

Functional: TypeAlias = ReducedFunctional | EnsembleReducedFunctional


def local_part(functional: Functional) -> ReducedFunctional:
    """This member's term. Any other functional is its own."""
    if not isinstance(functional, EnsembleReducedFunctional):
        return functional
    if functional.gather_functional or not functional.scatter_control:
        raise TapeError(
            "Only an EnsembleReducedFunctional that adds its members' costs, for one control, is "
            "supported: leave out gather_functional and scatter_control."
        )
    return functional.local_reduced_functional


def members_of(functional: Functional) -> MPI.Comm:
    """It joins the ranks that hold the same part of the mesh."""
    is_ensemble = isinstance(functional, EnsembleReducedFunctional)
    return functional.ensemble.ensemble_comm if is_ensemble else MPI.COMM_SELF


def require_alike(members: MPI.Comm, values: Array | float, comm: MPI.Comm, message: str) -> None:
    """``comm`` is that of one member."""
    if members.size > 1:
        mean = global_sum(members, values) / members.size
        differs = not np.allclose(values, mean, rtol=0, atol=1e-9 * np.max(np.abs(mean), initial=0))
        if comm.allreduce(members.allreduce(int(differs))):
            raise InputError(message)


def in_common_order(members: MPI.Comm, names: Iterable[str], what: str) -> list[str]:
    """The first member's order. Sums over the members pair their terms by position."""
    first, *others = members.allgather(list(names))
    for member, own in enumerate(others, 1):
        if set(own) != set(first):
            raise InputError(
                f"Every member of the Ensemble must name the same {what}, but member 0 has "
                f"{first} and member {member} has {own}."
            )
    return list(first)


def require_one_member(members: MPI.Comm, what: str) -> None:
    if members.size > 1:
        raise InputError(f"{what} does not work on a sum over an Ensemble. Record on one tape.")


@contextmanager
def failing_together(members: MPI.Comm) -> Iterator[None]:
    """An optimiser backs off from a model that fails, which all members must then do."""
    try:
        yield
    except (ModelFailure, ConvergenceError, WriteFailure) as error:
        if members.size > 1:
            members.allgather(error if isinstance(error, WriteFailure) else str(error))
        raise
    failures = [each for each in members.allgather(None) if each] if members.size > 1 else []
    if failures and isinstance(failures[0], WriteFailure):
        raise failures[0]
    if failures:
        raise ModelFailure(f"The model fails in another member of the Ensemble: {failures[0]}")
