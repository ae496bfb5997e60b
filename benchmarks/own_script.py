"""How much faster `accelerate` makes three ordinary scripts, as ratios to stock in one run."""

import argparse
import time
from collections.abc import Callable
from typing import TypeVar
from unittest.mock import patch

import numpy as np
import user_scripts
from firedrake import COMM_WORLD, Function
from firedrake.adjoint import ReducedFunctional, minimize

import fe_aposteriori as fa
from fe_aposteriori.fields.arrays import Array, function, to_array
from fe_aposteriori.operators import step_matrices

Result = TypeVar("Result")
Script = Callable[[int, int], ReducedFunctional]
# Cells along a side, and steps.
SIZES = {"diffusion": (50, 20), "wave": (50, 500), "convection": (20, 10)}
QUICK = (6, 3)
ACTIONS, AGREEMENT = 40, 1e-8
OPTIONS = {"ftol": 1e-4, "gtol": 0.0}
WORST = {
    "hessian_speedup": min,
    "gradient_speedup": min,
    "inversion_speedup": min,
    "preparation": max,
}


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def near(start: Function, seed: int, size: float = 0.01) -> Function:
    values = to_array(start)
    noise = np.random.default_rng(seed).standard_normal(len(values))
    return function(start.function_space(), values + size * noise)


def gradients(cost: ReducedFunctional, start: Function, count: int) -> tuple[float, Array]:
    """The mean time at new points. The last point is the same whatever their number."""

    def at(seed: int) -> Array:
        return np.append(float(cost(near(start, seed))), to_array(cost.derivative()))

    seconds, found = timed(lambda: [at(seed) for seed in reversed(range(count))])
    return seconds / count, found[-1]


def actions(cost: ReducedFunctional, start: Function, count: int) -> tuple[float, Array]:
    """The mean time of the first actions at a point, whatever they assemble or factorise."""
    directions = [near(Function(start.function_space()), k, 1.0) for k in reversed(range(count))]
    seconds, found = timed(lambda: [to_array(cost.hessian(each)) for each in directions])
    return seconds / count, found[-1]


def compile_everything(script: Script) -> float:
    """On a tiny mesh. Returns the seconds that our side loses to compiling, or to loading."""
    times = []
    for _ in range(2):
        stock = script(*QUICK)
        start = stock.controls[0].control

        def ours(stock: ReducedFunctional = stock, start: Function = start) -> None:
            gradients(fast := fa.accelerate(stock), start, 1)
            with patch.multiple(step_matrices, USES_BEFORE_ASSEMBLY=2, WORK_BEFORE_ASSEMBLY=0):
                actions(fast, start, 3)

        times.append(timed(ours)[0])
    gradients(stock, start, 1)
    actions(stock, start, 1)
    return max(times[0] - times[1], 0.0)


def require_agreement(what: str, ours: Array, stock: Array, tolerance: float = AGREEMENT) -> float:
    if not (gap := np.abs(ours - stock).max() / np.abs(stock).max()) <= tolerance:
        raise fa.NumericalError(f"The two {what} differ by {gap:.1e}.")
    return float(gap)


def measure(script: Script, cells: int, steps: int) -> dict[str, float]:
    compiling = compile_everything(script)
    stock = script(cells, steps)
    start = stock.controls[0].control
    preparation, fast = timed(lambda: fa.accelerate(stock))
    # Stock blocks do the same work in every call, so a few calls time them.
    gradients(stock, start, 1)
    stock_gradient, expected = gradients(stock, start, 2)
    our_gradient, found = gradients(fast, start, 5)
    gaps = [
        require_agreement("costs", found[:1], expected[:1]),
        require_agreement("gradients", found[1:], expected[1:]),
    ]
    stock_action, expected = actions(stock, start, 1 if steps > 100 else 3)
    our_action, found = actions(fast, start, ACTIONS)
    gaps.append(require_agreement("Hessian actions", found, expected))
    output.print(fast)

    stock = script(cells, steps)
    ours = lambda: to_array(minimize(fa.accelerate(stock), options=dict(OPTIONS)))
    our_inversion, found = timed(ours)
    stock.controls[0].update(stock.controls[0].control)  # Both start from the first guess.
    stock_inversion, expected = timed(lambda: to_array(minimize(stock, options=dict(OPTIONS))))
    gaps.append(require_agreement("optima", found, expected))
    return {
        "hessian_speedup": stock_action / our_action,
        "gradient_speedup": stock_gradient / our_gradient,
        "inversion_speedup": stock_inversion / our_inversion,
        "preparation": preparation / stock_gradient,
        "hessian_seconds": our_action,
        "gradient_seconds": our_gradient,
        "inversion_seconds": our_inversion,
        "inversion_evaluations": stock.tape.recompute_count,
        "compiling_seconds": compiling,
        "difference": max(gaps),
    }


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=list(SIZES), help="the scripts to run")

with fa.Output.from_command_line(parser) as output:
    if COMM_WORLD.size > 1:
        raise fa.InputError("Run the benchmark without mpiexec.")
    names, summary = output.options.only or list(SIZES), {}
    for name in names:
        size = QUICK if output.options.quick else SIZES[name]
        for key, value in measure(getattr(user_scripts, name), *size).items():
            summary[f"{name}_{key}"] = value
            output.print(f"{name}_{key:<28}{value:.4g}")
    for key, worst in WORST.items():
        summary[key] = worst(summary[f"{name}_{key}"] for name in names)
        output.print(f"{key:<38}{summary[key]:.4g}")
    output.summary(summary)
