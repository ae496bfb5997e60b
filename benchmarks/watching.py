"""What it costs to watch a recording: a time loop before fe_aposteriori is imported, and after.

The steps are as cheap as stock Firedrake makes them, so that the share is as large as it gets.
"""

import importlib
import time

import firedrake as fd
from firedrake import dx, grad, inner
from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape

CELLS, STEPS, TURNS = 64, 100, 15

V = fd.FunctionSpace(fd.UnitSquareMesh(CELLS, CELLS), "CG", 1)
u, old, pulse = fd.Function(V), fd.Function(V), fd.Constant(0.0)
trial, test = fd.TrialFunction(V), fd.TestFunction(V)
problem = fd.LinearVariationalProblem(
    (trial * test + inner(grad(trial), grad(test))) * dx,
    (old + pulse) * test * dx,
    u,
    fd.DirichletBC(V, 0.0, 1),
    constant_jacobian=True,
)
solver, energy = fd.LinearVariationalSolver(problem), u * u * dx


def seconds_to_record() -> float:
    set_working_tape(Tape())
    continue_annotation()
    start = time.process_time()
    for step in range(STEPS):
        pulse.assign(float(step))
        solver.solve()
        old.assign(u)
        fd.assemble(energy)
    pause_annotation()
    return time.process_time() - start


plain = min(seconds_to_record() for _ in range(TURNS))
importlib.import_module("fe_aposteriori")
watched = min(seconds_to_record() for _ in range(TURNS))
print(f"A step takes {1e3 * plain / STEPS:.2f} ms, and {1e3 * watched / STEPS:.2f} ms if watched.")
