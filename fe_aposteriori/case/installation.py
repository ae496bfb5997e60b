"""The check command: which versions are installed, and whether they work together."""

import platform
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

from .. import __version__
from ..compatibility import installed_version
from ..exceptions import NumericalError
from ..process import collected_warnings, load_firedrake, say

SOLVERS = (
    "firedrake",
    "pyadjoint-ad",
    "fenics-ufl",
    "petsc4py",
    "petsctools",
    "mpi4py",
    "numpy",
    "scipy",
)
READERS = ("pydantic", "pandas", "xarray", "netCDF4", "openpyxl")
WRITERS = ("h5py", "vtk", "matplotlib", "Jinja2", "rich")


def versions() -> dict[str, str]:
    found = {"fe_aposteriori": __version__, "Python": platform.python_version()}
    for name in (*SOLVERS, *READERS, *WRITERS):
        found[name] = installed_version(name) or "not installed"
    return found


def _solve_a_small_problem() -> None:
    """It needs the compiler, PETSc's solvers, the adjoint, MPI, HDF5 and VTK."""
    import firedrake as fd

    import fe_aposteriori as fa

    from ..files.results.paraview import write_fields
    from ..process import on_first_rank

    space = fd.FunctionSpace(fd.UnitIntervalMesh(max(8, 4 * fd.COMM_WORLD.size)), "CG", 1)
    sensors = fa.Sensors.at_points(space, [0.3, 0.8])
    observations = fa.Observations(sensors, [0.1], [[1.0, 2.0]], std=0.1)
    prior = fa.Covariance.diagonal(space, 1.0)
    problem = fa.FourDVar(fa.Heat(space, [0, 0.05, 0.1]), fd.Function(space), prior, observations)
    errors = fa.Errors(data=0.1)
    found = fa.validate(problem, lambda m: fd.assemble(m * fd.dx), errors, progress=False)
    folder = Path(on_first_rank(space.comm, lambda: tempfile.mkdtemp(prefix="fe-aposteriori-")))
    try:
        fa.save_results(folder / "check.h5", {"mean": found.budget}, found.analysis)
        estimate = fa.load_results(folder / "check.h5").biases("mean", errors).total
        write_fields(folder / "check.pvd", {"analysis": found.analysis.control})
        space.comm.barrier()
    finally:
        if space.comm.rank == 0:
            shutil.rmtree(folder)
    if not abs(estimate / found.actual - 1) < 1e-6:
        raise NumericalError(f"A test estimated an error of {found.actual:g} as {estimate:g}.")


def check_installation() -> None:
    for name, version in versions().items():
        say(f"{name:<16}{version}")
    load_firedrake()
    with collected_warnings():  # Of untested versions, before anything fails because of them.
        import_module("fe_aposteriori.fields")
    mpi = import_module("mpi4py.MPI")
    say(f"{'MPI':<16}{mpi.Get_library_version().split(',')[0].splitlines()[0].strip(chr(0))}")
    say(f"{'ranks':<16}{mpi.COMM_WORLD.size}")
    for module in ("netCDF4", "openpyxl", "fe_aposteriori.case.results"):
        import_module(module)
    say("Solving a small inverse problem; the first time, this compiles its kernels ...")
    _solve_a_small_problem()
    say("The installation works.")
