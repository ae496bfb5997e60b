"""Where the iterations that solver parameters ask for stop: at the root, or after a fixed count.

Each function lists the options that it understands, and promises nothing if there is another.
"""

from collections.abc import Collection
from dataclasses import dataclass

from .matrices import Parameters
from .settings import ORDINARY, is_one_application, number, silent

# An absolute tolerance up to this one is never met before a relative one.
NEGLIGIBLE = 1e-30
# Options are listed by the beginnings of their names. These can only end an iteration.
NEWTON_LIMITS = (
    "snes_atol",
    "snes_convergence_test",
    "snes_divergence_tolerance",
    "snes_error_if_not_converged",
    "snes_force_iteration",
    "snes_max_",
    "snes_norm_schedule",
    "snes_rtol",
    "snes_stol",
    "snes_type",
)
# These change the path of Newton's method, but not the test that ends it.
NEWTON_PATHS = ("snes_ksp_ew", "snes_lag_", "snes_linesearch_", "snes_tr_")
FULL_STEPS = ("snes_linesearch_damping", "snes_linesearch_type")
KRYLOV_METHODS = ("bcgs", "bcgsl", "bicg", "cg", "cr", "fcg", "fgmres", "gcr", "gmres", "minres")
KRYLOV_LIMITS = (
    "ksp_atol",
    "ksp_converged_maxits",
    "ksp_convergence_test",
    "ksp_divtol",
    "ksp_error_if_not_converged",
    "ksp_max_it",
    "ksp_norm_type",
    "ksp_rtol",
    "ksp_type",
)


@dataclass(frozen=True)
class Steps:
    """u ← u − damping J⁻¹F(u), ``count`` times. Richardson's method has no J."""

    count: int = 1
    damping: float = 1.0
    is_richardson: bool = False


@dataclass(frozen=True)
class Relaxation:
    """x ← x + scale P⁻¹(b − A x), ``count`` times, where P is "none", "jacobi" or "factors"."""

    preconditioner: str
    count: int = 1
    scale: float = 1.0


def _has_only(parameters: Parameters, family: tuple[str, ...], known: Collection[str]) -> bool:
    own = (key for key in silent(parameters) if key.startswith(family))
    return all(key.startswith(tuple(known)) for key in own)


def _skips_newtons_test(parameters: Parameters) -> bool:
    return (
        parameters.get("snes_convergence_test") == "skip"
        or parameters.get("snes_norm_schedule") == "none"
    )


def newton_tolerance(parameters: Parameters) -> float | None:
    """The relative tolerance of a Newton's method that goes on until it is met."""
    is_tested = (
        parameters.get("snes_type", "newtonls") in ("newtonls", "newtontr")
        and parameters.get("snes_convergence_test", "default") == "default"
        and parameters.get("snes_norm_schedule", "always") == "always"
        and _has_only(parameters, ("snes", "npc"), NEWTON_LIMITS + NEWTON_PATHS)
    )
    if not is_tested:
        return None
    return max(number(parameters, key, 1e-8) for key in ("snes_rtol", "snes_stol"))


def krylov_converges(parameters: Parameters) -> bool:
    """Whether a linear solve goes on to an ordinary tolerance, or fails aloud."""
    return (
        parameters.get("ksp_type", "gmres") in KRYLOV_METHODS
        and not is_one_application(parameters)
        and number(parameters, "ksp_rtol", ORDINARY) <= ORDINARY
        and number(parameters, "ksp_atol", 0.0) <= NEGLIGIBLE
        and _has_only(parameters, ("ksp",), (*KRYLOV_LIMITS, "ksp_gmres_", "ksp_pc_side"))
        and _has_only(parameters, ("snes", "npc"), (*NEWTON_LIMITS, "snes_linesearch_"))
        and "snes_max_linear_solve_fail" not in parameters
    )


def newton_converges(parameters: Parameters) -> bool:
    """Whether Newton's method goes on to an ordinary tolerance, or fails aloud."""
    tolerance = newton_tolerance(parameters)
    if tolerance is None or number(parameters, "snes_atol", 0.0) > NEGLIGIBLE:
        return False
    return tolerance <= ORDINARY


def fixed_steps(parameters: Parameters) -> Steps | None:
    """The nonlinear iteration, if neither its count nor its step lengths depend on the values."""
    method = parameters.get("snes_type", "newtonls")
    if method == "ksponly":
        return Steps()
    is_fixed = (
        method in ("newtonls", "nrichardson")
        and _skips_newtons_test(parameters)
        and "snes_max_it" in parameters
        and parameters.get("snes_linesearch_type") in ("basic", "none")
        and _has_only(parameters, ("snes", "npc"), NEWTON_LIMITS + FULL_STEPS)
    )
    if not is_fixed:
        return None
    count = int(number(parameters, "snes_max_it", 0))
    damping = number(parameters, "snes_linesearch_damping", 1.0)
    return Steps(count, damping, method == "nrichardson") if count > 0 else None


def of_one_step(parameters: Parameters) -> Parameters:
    """For one undamped step of an iteration with `fixed_steps`."""
    if parameters.get("snes_type") == "ksponly":
        return parameters
    linear = {key: value for key, value in parameters.items() if not key.startswith("snes")}
    return linear | {"snes_type": "ksponly"}


def fixed_relaxation(parameters: Parameters) -> Relaxation | None:
    """The linear iteration, if it is one whose every operation can be differentiated."""
    kind, method = parameters.get("pc_type"), parameters.get("ksp_type")
    is_factors = kind in ("lu", "cholesky")
    known = (*KRYLOV_LIMITS, "ksp_richardson_scale", "pc_type", "pc_factor_")
    if not (is_factors or kind in ("none", "jacobi")):
        return None
    if not (is_one_application(parameters) and _has_only(parameters, ("ksp", "pc"), known)):
        return None
    preconditioner = "factors" if is_factors else str(kind)
    if method in ("preonly", "none"):
        return Relaxation(preconditioner)
    count = int(number(parameters, "ksp_max_it", 0))
    may_stop_sooner = "ksp_converged_maxits" in parameters and (
        number(parameters, "ksp_rtol", ORDINARY) > ORDINARY
        or number(parameters, "ksp_atol", 0.0) > NEGLIGIBLE
    )
    if method != "richardson" or count < 1 or may_stop_sooner:
        return None
    return Relaxation(preconditioner, count, number(parameters, "ksp_richardson_scale", 1.0))


def of_factors(parameters: Parameters) -> Parameters:
    """For one application of the preconditioner of a `Relaxation` with "factors"."""
    own = {key: value for key, value in parameters.items() if key.startswith("pc_")}
    return own | {"snes_type": "ksponly", "ksp_type": "preonly"}
