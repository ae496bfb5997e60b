"""The meshes of saved results, each in a checkpoint of its own.

Firedrake knows a mesh in a checkpoint by its name, and most meshes have the default one. So only
the first mesh is in the file itself. The checkpoint of each other one is enclosed in it, as bytes.
"""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from shutil import rmtree
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...exceptions import InputError
from ...models import sphere
from ...models.boundaries import boundary_names, name_boundaries
from ...process import on_first_rank
from ...writing import UNFINISHED, all_writing_to, cannot_write, require_room, writing_to
from .point_store import is_cloud
from .saved_index import SLACK

ENCLOSED = "fe_aposteriori_meshes"
BYTES_AT_ONCE = 2**26
# HDF5's own records, and what PETSc writes for each vertex, edge, face and cell.
BYTES_OF_A_FILE, BYTES_OF_A_SPACE = 100_000, 30_000
BYTES_FOR_A_POINT, BYTES_FOR_A_POINT_OF_A_SPACE = 100, 24


@contextmanager
def _checkpoint(path: Path, mode: str, comm: MPI.Comm) -> Iterator[fd.CheckpointFile]:
    file = fd.CheckpointFile(str(path), mode, comm=comm)
    try:
        yield file
    except BaseException:
        if comm.size == 1:  # Closing is collective, and the other ranks may not have failed.
            file.close()
        raise
    file.close()


def most_bytes(mesh: fd.MeshGeometry, spaces: int, values: int) -> int:
    """A ceiling on the size of a checkpoint with so many function spaces and values in all."""
    if is_cloud(mesh):
        return BYTES_OF_A_FILE
    plex = mesh.topology.topology_dm
    points = mesh.comm.allreduce(plex.getChart()[1])
    values += mesh.coordinates.function_space().dim() + 3 * points
    of_a_space = BYTES_OF_A_SPACE + BYTES_FOR_A_POINT_OF_A_SPACE * points
    return BYTES_OF_A_FILE + BYTES_FOR_A_POINT * points + (spaces + 2) * of_a_space + 8 * values


def described(mesh: fd.MeshGeometry) -> dict[str, object]:
    return {
        "mesh": mesh.name,
        "sphere_resolution": sphere.resolution_of(mesh),
        "boundaries": list(boundary_names(mesh).items()),
    }


def restored(entry: Mapping[str, Any], file: fd.CheckpointFile) -> fd.MeshGeometry:
    mesh = file.load_mesh(entry["mesh"])
    name_boundaries(mesh, dict(entry["boundaries"]))
    if entry["sphere_resolution"]:
        sphere.note_resolution(mesh, entry["sphere_resolution"])
    return mesh


def _enclose(path: Path, number: int, other: Path) -> None:
    require_room(path, other.stat().st_size + SLACK)
    with writing_to(path), h5py.File(path, "r+") as file:
        file[f"{ENCLOSED}/{number}"] = np.memmap(other, np.uint8, "r")
    other.unlink()


@contextmanager
def writing(path: Path, number: int, comm: MPI.Comm, size: int) -> Iterator[fd.CheckpointFile]:
    """The checkpoint for the mesh of this number, which takes at most ``size`` bytes.

    That of mesh 0 must be written first.
    """
    own = path.with_name(f"{UNFINISHED}mesh_{number}.h5") if number else path
    on_first_rank(comm, lambda: require_room(path, size))
    with all_writing_to(path, comm), tempfile.TemporaryFile(dir=path.parent) as sparse:
        sparse.truncate(size)  # Each process has its own limit on the size of a file.
    try:
        with _checkpoint(own, "w", comm) as file:
            yield file
    except (PETSc.Error, OSError) as error:
        raise cannot_write(path, "HDF5 failed. The disk may have filled meanwhile") from error
    comm.barrier()
    if number:
        on_first_rank(comm, lambda: _enclose(path, number, own))


def _extract(path: Path, number: int, target: Path) -> None:
    with h5py.File(path, "r") as file, writing_to(target), target.open("wb") as copy:
        if f"{ENCLOSED}/{number}" not in file:
            raise InputError(f"{path} is damaged: it lacks one of its meshes.")
        content = file[f"{ENCLOSED}/{number}"]
        for start in range(0, len(content), BYTES_AT_ONCE):
            copy.write(content[start : start + BYTES_AT_ONCE].data)


@contextmanager
def _shared_folder(beside: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A temporary one. Ranks on several nodes share only the file system of the results."""
    is_one_node = len(set(comm.allgather(MPI.Get_processor_name()))) == 1
    parent = None if is_one_node else beside.parent
    folder = on_first_rank(comm, lambda: Path(tempfile.mkdtemp(prefix=UNFINISHED, dir=parent)))
    try:
        yield folder
        comm.barrier()
    finally:
        if comm.rank == 0:
            rmtree(folder, ignore_errors=True)


@contextmanager
def reading(path: Path, number: int, comm: MPI.Comm) -> Iterator[fd.CheckpointFile]:
    """The checkpoint of the mesh of this number."""
    if not number:
        with _checkpoint(path, "r", comm) as file:
            yield file
        return
    with _shared_folder(path, comm) as folder:
        own = folder / f"mesh_{number}.h5"
        on_first_rank(comm, lambda: _extract(path, number, own))
        with _checkpoint(own, "r", comm) as file:
            yield file
