"""Everything that can be built and checked before the first solve."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..exceptions import InputError
from ..fourdvar.problem import FourDVar
from ..impact.errors_and_noise import Errors, Noise
from ..impact.inputs import Input
from ..impact.qoi import QoI
from ..solvers.bounds import Limits
from ..terms.observations import Observations
from ..terms.sensors import Sensors
from .heat import HeatTranslation
from .limits import Size, check_size
from .measurements import Measurements, about
from .meshes import make_mesh
from .schema import Case
from .sphere import SphereTranslation
from .translation import Translation

TRANSLATIONS = {"heat": HeatTranslation, "shallow-water": SphereTranslation}


@dataclass(frozen=True)
class Prepared:
    case: Case
    measurements: Measurements
    translation: Translation
    mesh: fd.MeshGeometry
    problem: FourDVar
    qois: dict[str, QoI]
    errors: Errors
    noise: Noise
    inputs: dict[str, Input]
    candidates: Sensors | None
    size: Size
    memory: float

    @property
    def bounds(self) -> Limits | None:
        priors = [dict(each) for each in self.case.priors.values()]
        lower, upper = ([each.get(side) for each in priors] for side in ("lower", "upper"))
        return None if all(each is None for each in lower + upper) else (lower, upper)

    def __str__(self) -> str:
        return (
            f"The {self.case.model.kind} model with {self.size.unknowns:,} unknowns, "
            f"{self.size.steps:,} steps to {self.measurements.times[-1]:.10g} s, and "
            f"{self.size.observations:,} observations"
        )


def _candidates(translation: Translation, problem: FourDVar) -> Sensors | None:
    if (keys := translation.case.studies.placement) is None:
        return None
    if len({len(each) for each in keys.candidates}) > 1:
        raise InputError("the candidates differ in their number of coordinates.")
    names = [f"candidate {number}" for number in range(1, len(keys.candidates) + 1)]
    sensors = translation.candidates(problem.model, np.array(keys.candidates), names)
    Observations(sensors, [0.0], np.zeros(len(sensors)), keys.std)
    return sensors


def prepare(case: Case, measurements: Measurements, size: Size | None) -> Prepared:
    """``size`` is None if it takes the mesh to know it."""
    with about("mesh"):
        mesh = make_mesh(case.mesh)
    if size is None:
        unknowns = fd.FunctionSpace(mesh, "CG", case.model.degree).dim()
        steps = len(measurements.times) - 1
        size = Size(unknowns, mesh.topological_dimension, steps, measurements.count)
    memory = check_size(case, size)
    translation = TRANSLATIONS[case.model.kind](case, measurements)  # type: ignore[abstract]
    translation.check(mesh)
    problem, qois = translation.problem(mesh), {}
    for name, keys in case.qois.items():
        with about(f"qois.{name}"):
            qois[name] = translation.qoi(keys, mesh)
    with about("errors"):
        errors = translation.errors(problem)
    with about("noise"):
        noise = translation.noise(problem)
    with about("inputs"):
        inputs = translation.inputs(problem)
    with about("studies.placement"):
        candidates = _candidates(translation, problem)
    return Prepared(
        case,
        measurements,
        translation,
        mesh,
        problem,
        qois,
        errors,
        noise,
        inputs,
        candidates,
        size,
        memory,
    )
