"""A write that fails names its file, and leaves none behind. It also runs as an MPI script.

A limit on the size of a file stands in for the full disk.
"""

import re
import resource
import sys
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from case_support import command, rod
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from problems import linear_analysis, linear_heat, weighted_mean
from support import ROOT, flat, run_python, under_the_least_limit
from waves import SHOTS, Survey

import fe_aposteriori as fa
from fe_aposteriori.files.results.field_store import FieldWriter
from fe_aposteriori.files.results.paraview import write_fields

WORLD = fd.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1


@contextmanager
def room_for(size, here=True):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size if here else before[0], before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def naming(path):
    return pytest.raises(
        fa.InputError, match=f"Cannot write {re.escape(str(path))}: File too large"
    )


def files_in(folder):
    WORLD.barrier()
    names = sorted(path.name for path in folder.rglob("*") if path.is_file())
    WORLD.barrier()
    return names


def test_saved_results_stay_as_they_were(tmp_path):
    analysis, path = linear_analysis(), tmp_path / "saved.h5"
    budget = analysis.budget(weighted_mean, progress=False)
    fa.save_results(path, {"old": budget}, analysis)
    size = path.stat().st_size
    for share, here in ((0.001, True), (0.5, IS_LAST), (0.99, True)):
        with naming(path), room_for(int(share * size), here):
            fa.save_results(path, {"new": budget}, analysis, overwrite=True)
    assert files_in(tmp_path) == ["saved.h5"]
    assert fa.load_results(path).table.loc["old", "std"] == pytest.approx(budget.std)


def test_the_room_that_is_asked_for_is_enough_and_not_far_more(tmp_path):
    space = fd.FunctionSpace(fd.UnitSquareMesh(40, 40), "CG", 1)
    writer = FieldWriter(space.mesh())
    for value in range(40):
        writer.add(space, np.full(space.dim(), float(value)))
    writer.write(tmp_path / "first.h5", {})
    size = (tmp_path / "first.h5").stat().st_size
    with naming(tmp_path / "second.h5"), room_for(size):
        writer.write(tmp_path / "second.h5", {})
    with room_for(3 * size):
        writer.write(tmp_path / "third.h5", {})


def test_the_file_to_resume_from(tmp_path):
    problem = linear_heat()
    problem.solve(progress=False, resume=tmp_path / "first.npz")
    with naming(tmp_path / "second.npz"), room_for(500):
        problem.solve(progress=False, resume=tmp_path / "second.npz")
    assert files_in(tmp_path) == ["first.npz"]


def test_a_report(tmp_path):
    analysis = linear_analysis()
    budgets = {"mean": analysis.budget(weighted_mean, progress=False)}
    fa.save_report(tmp_path / "first.html", budgets, analysis)
    with naming(tmp_path / "second.html"), room_for(5000):
        fa.save_report(tmp_path / "second.html", budgets, analysis)
    assert files_in(tmp_path) == ["first.html"]


def test_the_members_of_an_ensemble(tmp_path):
    split = fd.Ensemble(WORLD, 1)
    problem = linear_heat(comm=split.comm)
    options = {"folder": tmp_path, "ensemble": split, "progress": False}
    fa.run_ensemble(problem, weighted_mean, members=3, **options)
    with naming(tmp_path / f"member-{2 + WORLD.size:05d}.json"), room_for(50, IS_LAST):
        fa.run_ensemble(problem, weighted_mean, members=3 + WORLD.size, **options)
    assert len(files_in(tmp_path)) == 3 + WORLD.size
    assert len(fa.run_ensemble(problem, weighted_mean, members=4, **options).members) == 4


def test_every_file_of_an_output(tmp_path):
    field = linear_analysis().control
    with fa.Output(tmp_path / "first") as output:
        write_fields(output.path("a.pvd"), {"a": field})
    writers = {
        "a.csv": lambda output: output.table("a", pd.DataFrame({"a": range(1000)})),
        "a.png": lambda output: output.figure("a", Figure()),
        "summary.json": lambda output: output.summary({"a": "b" * 1000}),
        "a.pvd": lambda output: write_fields(output.path("a.pvd"), {"a": field}),
    }
    folder = tmp_path / "second"
    for name, write in writers.items():
        here = IS_LAST or name != "a.pvd"
        with naming(folder / name), fa.Output(folder) as output, room_for(400, here):
            write(output)
        assert files_in(folder) == []


def test_a_writer_of_the_users_own(tmp_path):
    with naming(tmp_path), fa.Output(tmp_path) as output, room_for(400):
        output.path("own.txt").write_text("a" * 1000)
    assert files_in(tmp_path) == []


def test_snapshots_on_disk():
    survey = Survey()
    fast = under_the_least_limit(survey.recorded())
    first, second = (survey.sources[shot] for shot in SHOTS[:2])
    fast(second)
    expected = flat(fast.derivative())
    fast(first)
    with pytest.raises(fa.InputError, match="snapshot.*TMPDIR"), room_for(50, IS_LAST):
        fast(second)
    fast(second)
    np.testing.assert_allclose(flat(fast.derivative()), expected, rtol=1e-9, atol=1e-12)


def test_the_command_ends_with_a_message(tmp_path, capsys):
    case = rod(tmp_path)
    assert command("run", case, "--output", tmp_path / "first") == 0
    with room_for(50_000):
        assert command("run", case, "--output", tmp_path / "second") == 2
    assert f"error: Cannot write {tmp_path}/second/results.h5" in capsys.readouterr().err
    with room_for(1000):
        assert command("init", "heat", tmp_path / "second") == 2
    assert files_in(tmp_path / "second") == []


def test_no_rank_is_left_waiting(tmp_path):
    code = "import runpy; runpy.run_module('files.test_full_disk', run_name='__main__')"
    assert "done" in run_python("-c", code, tmp_path, ranks=2, cwd=ROOT / "tests").stdout


if __name__ == "__main__":
    PETSc.Options()["options_left"] = 0
    for test in (
        test_saved_results_stay_as_they_were,
        test_the_members_of_an_ensemble,
        test_every_file_of_an_output,
    ):
        own = Path(sys.argv[1], test.__name__)
        own.mkdir(exist_ok=True)
        test(own)
    print("done")
