"""Error budgets for PDE-constrained inverse problems, on Firedrake and pyadjoint.

The names in ``__all__`` are the public interface. Each is imported when it is first used, so
that the command line can answer without loading Firedrake.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "exceptions": ["InputError", "ModelFailure", "NumericalError", "TapeError", "TrustWarning"],
    "tape.accelerate": ["accelerate"],
    "tape.cached_solver": ["CachedSolver"],
    "tape.trajectory": ["Trajectory"],
    "estimator.covariance": ["Covariance"],
    "estimator.analyse": ["analyse", "impact_factors"],
    "estimator.inputs": ["Input"],
    "estimator.integral_cost": ["time_integral"],
    "estimator.qoi": ["Forecast"],
    "estimator.quasi_newton": ["QuasiNewton"],
    "estimator.tape_check": ["check_tape"],
    "models.heat": ["Heat"],
    "models.model": ["Model"],
    "models.shallow_water": ["ShallowWater"],
    "models.sphere": ["sphere_mesh"],
    "estimator.stated": ["Errors", "Noise"],
    "assimilation.fourdvar": ["FourDVar"],
    "assimilation.observations": ["Observations"],
    "assimilation.sensors": ["Sensors"],
    "studies.consistency": ["consistency"],
    "studies.bessel_fit": ["fit_model_error"],
    "studies.differences": ["one_step_differences"],
    "studies.discretisation": ["discretisation_error"],
    "studies.refinement": ["adaptive_study", "uniform_study"],
    "studies.distributions": ["rank_distributions"],
    "studies.ensemble": ["run_ensemble"],
    "studies.leave_out": ["observation_impact"],
    "studies.placement": ["place_sensors"],
    "studies.posterior": ["posterior"],
    "studies.second_order": ["second_order_estimate"],
    "studies.suspects": ["suspect_sensors"],
    "studies.validation": ["validate"],
    "files.grid_files": ["read_grid"],
    "files.mesh_files": ["read_mesh"],
    "files.observation_table": ["read_observations"],
    "files.saved": ["load_results", "save_results"],
    "report.budget_page": ["save_report"],
    "files.output": ["Output"],
}
_MODULE_OF = {name: module for module, names in _MODULES.items() for name in names}
_SUBMODULES = {"plots": "report.plots", "results": "results", "williamson": "models.williamson"}
__all__ = sorted([*_MODULE_OF, *_SUBMODULES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{_SUBMODULES[name]}", __name__)
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
