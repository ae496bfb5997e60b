"""The types that the package returns, for annotations and ``help``. None is made by hand."""

from .discretisation.estimate import DiscretisationError
from .discretisation.refinement import RefinementStudy
from .estimator.analysis import Analysis
from .estimator.budget import Budget, JointBudget
from .estimator.tape_check import TapeCheck
from .files.results.saved import SavedResults
from .files.tables.observation_table import ObservationTable
from .impact.estimate import ErrorEstimate
from .impact.factors import ImpactFactors
from .studies.bessel_fit import ModelErrorFit
from .studies.consistency import Consistency
from .studies.distributions import DistributionRanking
from .studies.ensemble import EnsembleResult
from .studies.learning import LearntNoise
from .studies.placement import Placement
from .studies.posterior import Posterior
from .studies.prior_weight import PriorWeight
from .studies.second_order import SecondOrderEstimate
from .studies.validation import Validation

__all__ = [
    "Analysis",
    "Budget",
    "Consistency",
    "DiscretisationError",
    "DistributionRanking",
    "EnsembleResult",
    "ErrorEstimate",
    "ImpactFactors",
    "JointBudget",
    "LearntNoise",
    "ModelErrorFit",
    "ObservationTable",
    "Placement",
    "Posterior",
    "PriorWeight",
    "RefinementStudy",
    "SavedResults",
    "SecondOrderEstimate",
    "TapeCheck",
    "Validation",
]
