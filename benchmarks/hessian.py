"""Speed and memory of second-order adjoints, as ratios that are measured in one run."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

import fe_aposteriori as fa

# Before MPI starts in this process and adds settings that would confuse mpiexec.
ENVIRONMENT = dict(os.environ)
Figures = Iterator[tuple[str, float]]


def measure(name: str, *arguments: Any, ranks: int = 1, settings: Any = ()) -> dict[str, float]:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    script = str(Path(__file__).with_name("measures.py"))
    command = [*launcher, sys.executable, script, name, json.dumps(arguments)]
    result = subprocess.run(
        command, env=ENVIRONMENT | dict(settings), stdout=subprocess.PIPE, check=True
    )
    return json.loads(result.stdout.splitlines()[-1])


def fitted_cost_model(runs: list[dict[str, float]]) -> Figures:
    """Seconds a step ≈ fixed + (kernels × n + solving × n log₂ n) / ranks, for n unknowns.

    The last term is fitted to the back-substitutions alone, since totals hardly tell it apart.
    """
    table = pd.DataFrame(runs)
    n, seconds, solving = table.unknowns, table.hessian / table.steps, table.solving / table.steps
    share = n / table.ranks
    terms = pd.DataFrame({"fixed": 1.0, "kernels": share, "solving": share * np.log2(n)})
    fit = lambda names, times: nnls(terms[names].div(times, axis=0), np.ones(len(runs)))[0]
    weights = [*fit(["fixed", "kernels"], seconds - solving), *fit(["solving"], solving)]
    yield from zip(terms.add_prefix("cost_model_"), weights)
    yield "cost_model_worst_misfit", np.abs(terms @ weights / seconds - 1).max()


class Parts:
    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.heat, self.sphere = ((400, 4), (2, 2)) if quick else ((10_201, 20), (7, 24))
        self.models = (("heat", self.heat), ("shallow_water", self.sphere))[: 1 if quick else 2]

    def stock(self) -> Figures:
        for name, size in self.models:
            found = measure("against_stock", name.replace("shallow_water", "fields"), *size)
            yield f"{name}_speedup", found["stock_hessian"] / found["ours_hessian"]
            yield f"{name}_settled_speedup", found["stock_hessian"] / found["settled_hessian"]
            yield f"{name}_gradient_speedup", found["stock_gradient"] / found["ours_gradient"]
            yield from ((f"{name}_{key}", value) for key, value in found.items())

    def floor(self) -> Figures:
        ratios = []
        for kind, size in self.models:
            found = measure("against_floor", kind, *size)
            ratios.append(found["ratio"])
            yield from ((f"{kind}_floor_{name}", value) for name, value in found.items())
        yield "floor_ratio", max(ratios)

    def _budgets(self, name: str, rtol: float) -> Figures:
        for kind, size in self.models:
            found, prefix = measure("budgets", kind, *size, rtol), kind + name
            yield f"{prefix}_inversion_seconds", found["inversion"]
            yield f"{prefix}_first_budget_ratio", found["first"] / found["inversion"]
            yield f"{prefix}_further_budget_ratio", found["further"] / found["inversion"]
            yield f"{prefix}_check_share_of_first", found["check"] / found["first"]
            yield f"{prefix}_check_share_of_further", found["check"] / found["further"]
            yield f"{prefix}_budget_gap", found["gap"]

    def budgets(self) -> Figures:
        """At the optimiser's default tolerance, and at the looser one of the demos."""
        yield from self._budgets("", 1e-8)
        yield from self._budgets("_loose", 1e-6)

    def scaling(self) -> Figures:
        unknowns, steps = self.heat
        sizes: dict[str, Any] = {
            "heat": [self.heat, (10 * unknowns, steps), (unknowns, 10 * steps)],
            "shallow_water": [(7, 6, 1200), (22, 6, 1200), (7, 60, 1200)],
        }
        for kind, _ in self.models:
            small, *larger = (measure("size", kind, *size) for size in sizes[kind])
            work = lambda run: run["unknowns"] * run["steps"]
            yield f"{kind}_microseconds_per_unknown_step", 1e6 * small["hessian"] / work(small)
            for grown, large in zip(("unknowns", "steps"), larger):
                more = work(large) / work(small)
                yield f"{kind}_time_at_10x_{grown}", large["hessian"] / small["hessian"] / more
                yield (
                    f"{kind}_memory_at_10x_{grown}",
                    large["bytes"] / max(small["bytes"], 1) / more,
                )
            added = (larger[1]["bytes"] - small["bytes"]) / (work(larger[1]) - work(small))
            yield f"{kind}_bytes_per_unknown_step", added

    def ranks(self) -> Figures:
        """At ten times the paper's 7,776 unknowns."""
        found = measure("two_ranks", 3 if self.quick else 20, 12, 1200, 21, ranks=2)
        yield from ((f"two_rank_{name}", value) for name, value in found.items())

    def cost_model(self) -> Figures:
        resolutions = (2, 3) if self.quick else (4, 7, 14, 20)
        runs = [
            measure("size", "shallow_water", resolution, 12, 1200, ranks=ranks)
            for resolution in resolutions
            for ranks in (1, 2)
        ]
        for run in runs:
            name = f"seconds_per_step_{run['unknowns']:.0f}_unknowns_{run['ranks']:.0f}_ranks"
            yield name, run["hessian"] / run["steps"]
        yield from fitted_cost_model(runs)

    def growth(self) -> Figures:
        for name, value in measure("growth", self.heat[0], 200, 50).items():
            yield f"growth_over_{name}_mb", value

    def multigrid(self) -> Figures:
        yield from (
            (f"multigrid_{name}", value)
            for name, value in measure("multigrid", 2 if self.quick else 15).items()
        )

    def large(self) -> Figures:
        """Ten times the paper's unknowns, over the whole day."""
        size = (2, 3, 1200) if self.quick else (20, 72, 1200)
        yield from ((f"large_{name}", value) for name, value in measure("whole_run", *size).items())

    def compiling(self) -> Figures:
        for kind, _ in self.models:
            with tempfile.TemporaryDirectory() as empty:
                caches = dict.fromkeys(
                    ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"), empty
                )
                yield (
                    f"{kind}_first_run_seconds",
                    measure("first_run", kind, settings=caches)["seconds"],
                )


PARTS = [name for name in vars(Parts) if not name.startswith("_")]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=PARTS, help="the parts to run")

with fa.Output.from_command_line(parser) as output:
    if int(ENVIRONMENT.get("OMPI_COMM_WORLD_SIZE", 1)) > 1:
        raise fa.InputError("Run the benchmark without mpiexec: it starts its own ranks.")
    parts, summary = Parts(output.options.quick), {}
    for part in output.options.only or PARTS[: 3 if parts.quick else None]:
        for name, value in getattr(parts, part)():
            summary[name] = value
            output.print(f"{name:<48}{value:.4g}")
    output.summary(summary)
