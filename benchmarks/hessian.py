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


class Parts:
    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.heat, self.sphere = ((400, 4), (2, 2)) if quick else ((10_201, 20), (7, 24))
        self.models = (("heat", self.heat), ("shallow_water", self.sphere))[: 1 if quick else 2]

    def stock(self) -> Figures:
        # Stock sweeps take minutes over a whole window, and the ratio is the same for each step.
        for kind, size in (("heat", (self.heat[0], 10)), ("fields", (7, 3)))[: len(self.models)]:
            found, name = (
                measure("against_stock", kind, *size),
                kind.replace("fields", "shallow_water"),
            )
            yield f"{name}_speedup", found["stock_hessian"] / found["ours_hessian"]
            yield f"{name}_gradient_speedup", found["stock_gradient"] / found["ours_gradient"]
            yield from ((f"{name}_{key}", value) for key, value in found.items())

    def floor(self) -> Figures:
        ratios = []
        for kind, size in self.models:
            found = measure("against_floor", kind, *size)
            ratios.append(found["hessian"] / found["floor"])
            yield f"{kind}_floor_ratio", ratios[-1]
        yield "floor_ratio", max(ratios)

    def budgets(self) -> Figures:
        for kind, size in self.models:
            found = measure("budgets", kind, *size)
            yield f"{kind}_inversion_seconds", found["inversion"]
            yield f"{kind}_first_budget_ratio", found["first"] / found["inversion"]
            yield f"{kind}_further_budget_ratio", found["further"] / found["inversion"]

    def scaling(self) -> Figures:
        unknowns, steps = self.heat
        runs: list[Any] = [
            (
                "heat",
                self.heat,
                {"unknowns": (10 * unknowns, steps), "steps": (unknowns, 10 * steps)},
            )
        ]
        if not self.quick:
            runs.append(
                ("shallow_water", (7, 6, 1200), {"unknowns": (22, 6, 600), "steps": (7, 60, 1200)})
            )
        for kind, base, larger in runs:
            small = measure("size", kind, *base)
            yield (
                f"{kind}_microseconds_per_unknown_step",
                1e6 * small["hessian"] / (small["unknowns"] * small["steps"]),
            )
            for grown, size in larger.items():
                large = measure("size", kind, *size)
                work = large["unknowns"] * large["steps"] / (small["unknowns"] * small["steps"])
                yield f"{kind}_time_at_10x_{grown}", large["hessian"] / small["hessian"] / work
                yield (
                    f"{kind}_memory_at_10x_{grown}",
                    large["bytes"] / max(small["bytes"], 1) / work,
                )

    def ranks(self) -> Figures:
        """Ten times the paper's 7,776 unknowns, over the whole day."""
        one, two = (measure("size", "shallow_water", 20, 72, 1200, ranks=n) for n in (1, 2))
        yield "large_unknowns", one["unknowns"]
        yield "large_hessian_seconds", one["hessian"]
        yield "large_peak_gb", one["peak_bytes"] / 1e9
        yield "two_rank_speedup", one["hessian"] / two["hessian"]

    def growth(self) -> Figures:
        for name, value in measure("growth", self.heat[0], 200, 50).items():
            yield f"growth_over_{name}_mb", value

    def multigrid(self) -> Figures:
        yield from (
            (f"multigrid_{name}", value) for name, value in measure("multigrid", 15).items()
        )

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


PARTS = ["stock", "floor", "budgets", "scaling", "ranks", "growth", "multigrid", "compiling"]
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
