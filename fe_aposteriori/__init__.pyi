# The public names. Editors and type checkers read this file, and so does __init__.py.

from . import results as results
from .analysis.analyse import analyse as analyse
from .analysis.analyse import impact_factors as impact_factors
from .analysis.tape_check import check_tape as check_tape
from .estimator.covariance import Covariance as Covariance
from .estimator.inputs import Input as Input
from .estimator.integral_cost import time_integral as time_integral
from .estimator.qoi import Forecast as Forecast
from .estimator.quasi_newton import QuasiNewton as QuasiNewton
from .estimator.stated import Errors as Errors
from .estimator.stated import Noise as Noise
from .exceptions import InputError as InputError
from .exceptions import ModelFailure as ModelFailure
from .exceptions import NumericalError as NumericalError
from .exceptions import TapeError as TapeError
from .exceptions import TrustWarning as TrustWarning
from .files.grids.grid_files import read_grid as read_grid
from .files.grids.mesh_files import read_mesh as read_mesh
from .files.results.output import Output as Output
from .files.results.saved import load_results as load_results
from .files.results.saved import save_results as save_results
from .files.tables.observation_table import read_observations as read_observations
from .fourdvar.problem import FourDVar as FourDVar
from .models import williamson as williamson
from .models.heat import Heat as Heat
from .models.model import Model as Model
from .models.shallow_water import ShallowWater as ShallowWater
from .models.sphere import sphere_mesh as sphere_mesh
from .report import plots as plots
from .report.budget_page import save_report as save_report
from .studies.bessel_fit import fit_model_error as fit_model_error
from .studies.consistency import consistency as consistency
from .studies.differences import one_step_differences as one_step_differences
from .studies.discretisation import discretisation_error as discretisation_error
from .studies.distributions import rank_distributions as rank_distributions
from .studies.ensemble import run_ensemble as run_ensemble
from .studies.learning import learn_noise as learn_noise
from .studies.leave_out import observation_impact as observation_impact
from .studies.placement import place_sensors as place_sensors
from .studies.posterior import posterior as posterior
from .studies.refinement import adaptive_study as adaptive_study
from .studies.refinement import uniform_study as uniform_study
from .studies.second_order import second_order_estimate as second_order_estimate
from .studies.suspects import suspect_sensors as suspect_sensors
from .studies.validation import validate as validate
from .tape.accelerate import accelerate as accelerate
from .tape.cached_solver import CachedSolver as CachedSolver
from .tape.trajectory import Trajectory as Trajectory
from .terms.observations import Observations as Observations
from .terms.sensors import Sensors as Sensors

__version__: str

from .analysis.optimise import optimise as optimise
from .terms.misfit import misfit as misfit
from .terms.prior_term import prior as prior
