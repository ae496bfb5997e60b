"""What PETSc's solver parameters ask for, and those of the quickest direct solvers."""

from collections.abc import Mapping

import firedrake as fd
import petsctools
from firedrake.petsc import PETSc
from firedrake.solving_utils import set_defaults

from ..fields.arrays import Space, is_real
from ..fields.cells import mesh_of
from .matrices import ORDERING, Parameters
from .shared_lu import SharedLU

# MUMPS back-substitutes several times slower than PETSc. So unless many ranks would share a large
# system, or its factors would fill the memory, every rank solves all of it.
LARGEST_REPEATED, LARGEST_REPEATED_BY_FEW, FEW_RANKS = 30_000, 1_000_000, 8
# Beyond these sizes, by dimension, MUMPS gains more in factorising than it loses afterwards.
LARGEST_SWAPPED = {1: 10**7, 2: 100_000, 3: 5_000}
SHARED_LU = f"{SharedLU.__module__}.{SharedLU.__name__}"
# These are exact for a lumped or a discontinuous mass matrix, and rough for any other.
LOCAL_PRECONDITIONERS = ("jacobi", "pbjacobi", "bjacobi", "ilu", "icc")
# PETSc's default relative tolerance. A solve that meets it is taken to have converged.
ORDINARY = 1e-5
SYMMETRIC_METHODS = ("cg", "cr", "fcg", "minres", "symmlq")
SPEAKING = ("monitor", "view", "converged_reason", "converged_rate")


def fast_direct_parameters(space: Space, *, symmetric: bool) -> Parameters:
    """The quickest back-substitutions for a matrix that needs no pivoting."""
    kind = "cholesky" if symmetric else "lu"
    native = {
        "pc_type": kind,
        "pc_factor_mat_solver_type": "petsc",
        "pc_factor_mat_ordering_type": ORDERING,
        "pc_factor_zeropivot": 0.0,  # PETSc's test is absolute, and so depends on the units.
    }
    if space.comm.size == 1:
        return {"ksp_type": "preonly", **native}
    few = space.comm.size <= FEW_RANKS and mesh_of(space).topological_dimension < 3
    if space.dim() <= (LARGEST_REPEATED_BY_FEW if few else LARGEST_REPEATED):
        repeated = {f"redundant_{key}": value for key, value in native.items()}
        return {"ksp_type": "preonly", "pc_type": "redundant", **repeated}
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": "mumps"}


def shared_direct_parameters(space: Space) -> Parameters:
    """As above, for a 2-D matrix with unknowns in threes that is solved with hundreds of times."""
    if 1 < space.comm.size <= FEW_RANKS and space.dim() <= LARGEST_REPEATED_BY_FEW:
        return {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": SHARED_LU}
    return fast_direct_parameters(space, symmetric=False)


def with_defaults(
    parameters: Parameters | None, space: Space, *, linear: bool, prefix: str | None = None
) -> Parameters:
    """All that a stock solver would use: its defaults, and PETSc's options under the prefix."""
    kind = fd.LinearVariationalSolver if linear else fd.NonlinearVariationalSolver
    full = set_defaults(
        petsctools.flatten_parameters(dict(parameters or {})),
        (fd.TestFunction(space), fd.TrialFunction(space)),
        ksp_defaults=dict(kind.DEFAULT_KSP_PARAMETERS),
        snes_defaults=dict(kind.DEFAULT_SNES_PARAMETERS),
    )
    full = petsctools.flatten_parameters(full)
    if prefix:
        prefix = prefix.removesuffix("_") + "_"
        options = PETSc.Options()
        for key, value in options.getAll().items():
            if key.startswith(prefix) and options.hasName(key):  # Asking marks it as used.
                full[key.removeprefix(prefix)] = value
    return full


def speaks(parameters: Parameters) -> bool:
    return len(silent(parameters)) < len(parameters)


def silent(parameters: Parameters) -> Parameters:
    return {key: value for key, value in parameters.items() if not any(w in key for w in SPEAKING)}


def linear_parameters(parameters: Parameters) -> dict[str, object]:
    return {key: value for key, value in parameters.items() if not key.startswith(("snes", "npc"))}


def is_one_application(parameters: Parameters) -> bool:
    """Whether a linear solve is one use of the preconditioner, or a fixed number of iterations."""
    return (
        parameters.get("ksp_type") in ("preonly", "none")
        or parameters.get("ksp_convergence_test") == "skip"
        or parameters.get("ksp_norm_type") == "none"
        or "ksp_converged_maxits" in parameters
        # PETSc leaves these sweeps to the preconditioner, which tests nothing.
        or (parameters.get("ksp_type"), parameters.get("pc_type")) == ("richardson", "sor")
    )


def _is_plain(parameters: Parameters, space: Space) -> bool:
    has_real = any(is_real(part) for part in space)
    return parameters.get("ksp_type") in ("preonly", "none") and not has_real


def is_factorisation(parameters: Parameters, space: Space) -> bool:
    kind = parameters.get("redundant_pc_type", parameters.get("pc_type"))
    assembled = parameters.get("pc_python_type") == "firedrake.AssembledPC"
    return _is_plain(parameters, space) and (
        kind in ("lu", "cholesky")
        or parameters.get("pc_python_type") == SHARED_LU
        or (assembled and parameters.get("assembled_pc_type") in ("lu", "cholesky"))
    )


def may_be_exact(parameters: Parameters, space: Space) -> bool:
    return _is_plain(parameters, space) and parameters.get("pc_type") in LOCAL_PRECONDITIONERS


def factor_parameters(parameters: Parameters) -> Parameters:
    """What a factorisation of an assembled matrix reads."""
    if parameters.get("pc_python_type") == "firedrake.AssembledPC":
        inner = {
            k.removeprefix("assembled_"): v for k, v in parameters.items() if "assembled_" in k
        }
        return factor_parameters(inner | {"ksp_type": "preonly"})
    unread = ("mat_type", "pmat_type", "sub_mat_type", "sub_pmat_type")
    return {key: value for key, value in linear_parameters(parameters).items() if key not in unread}


def quicker_factors(parameters: Parameters, space: Space) -> Parameters | None:
    """PETSc's own LU in place of MUMPS, where that is worth a trial."""
    small = space.dim() <= LARGEST_SWAPPED.get(mesh_of(space).topological_dimension, 0)
    if parameters.get("pc_factor_mat_solver_type") != "mumps" or not small:
        return None
    quicker = fast_direct_parameters(space, symmetric=False)
    return quicker if is_petscs_own_lu(quicker) else None


def iterative_parameters(parameters: Parameters, refines: bool = False) -> Parameters:
    """For a linear solve that must converge, where Newton's method may have made up for one.

    A few refinements reach round-off only if each meets an ordinary tolerance.
    """
    linear = linear_parameters(parameters)
    is_loose = max(number(linear, key, 0.0) for key in ("ksp_rtol", "ksp_atol")) > ORDINARY
    may_fail = "snes_max_linear_solve_fail" in parameters
    if is_one_application(parameters) or may_fail or (refines and is_loose):
        rough = ("convergence_test", "converged_maxits", "norm_type", "pc_side", "atol")
        linear = {k: v for k, v in linear.items() if k.removeprefix("ksp_") not in rough}
        linear |= {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "ksp_max_it": 1000}
    return linear


def needs_symmetry(parameters: Parameters) -> bool:
    """Whether the solver, or one inside it, is only for symmetric matrices."""
    chosen = (value for key, value in parameters.items() if key.endswith("_type"))
    return any(each in (*SYMMETRIC_METHODS, "cholesky", "icc", "sbaij") for each in chosen)


def with_any_krylov_method(parameters: Parameters) -> Parameters:
    """The same preconditioner, in a method for a matrix that may not be symmetric."""
    if parameters.get("ksp_type") not in SYMMETRIC_METHODS:
        return parameters
    kept = {k: v for k, v in parameters.items() if k not in ("ksp_norm_type", "ksp_pc_side")}
    return kept | {"ksp_type": "fgmres"}


def with_lu(parameters: Parameters) -> Parameters | None:
    """LU in place of Cholesky's factors, or None if those are not asked for."""
    if "cholesky" not in parameters.values():
        return None
    swaps = {"cholesky": "lu", "cholmod": "mumps"}
    return {key: swaps.get(str(value), value) for key, value in parameters.items()}


def is_petscs_own_lu(parameters: Mapping[str, object]) -> bool:
    inner = "redundant_" if parameters.get("pc_type") == "redundant" else ""
    chosen = [parameters.get(inner + key) for key in ("pc_type", "pc_factor_mat_solver_type")]
    return chosen == ["lu", "petsc"]


def number(parameters: Parameters, key: str, default: float) -> float:
    """PETSc's options are text."""
    try:
        return float(parameters.get(key, default))
    except (TypeError, ValueError):
        return default
