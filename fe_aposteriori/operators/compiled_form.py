"""Functionals and linear forms that are assembled thousands of times."""

from collections.abc import Callable, Mapping

import ufl
from firedrake.assemble import get_assembler
from mpi4py import MPI
from pyadjoint import no_annotations
from pyop2 import op2
from pyop2.caching import memory_cache
from pyop2.compilation import add_profiling_events, load
from pyop2.global_kernel import GlobalKernel, _generate_code_from_global_kernel

from ..fields.arrays import Array, global_sum, to_array


@memory_cache(hashkey=lambda kernel, _: kernel.cache_key)
def _compile(kernel: GlobalKernel, comm: MPI.Comm) -> Callable[..., int]:
    """As PyOP2 does, but without PETSc's header, which takes a third of the C compiler's time."""
    code = _generate_code_from_global_kernel(kernel, comm)
    if "petsc" not in (plain := code.replace("#include <petsc.h>", "#include <stdlib.h>")).lower():
        code = plain
    library = load(code, "c", cppargs=kernel._cppargs, ldargs=kernel._ldargs, comm=comm)
    add_profiling_events(library, kernel.local_kernel.events)
    compiled = getattr(library, kernel.name)
    compiled.argtypes = kernel.argtypes
    return compiled


class CompiledForm:
    """Calls a form's kernels directly, on the memory of its coefficients.

    PyOP2 looks the kernel up and gathers its arguments at every call, which on a small mesh takes
    many times longer than the kernel.
    """

    @no_annotations
    def __init__(
        self, form: ufl.Form, compiler_parameters: Mapping[str, object] | None = None
    ) -> None:
        assembler = get_assembler(form, form_compiler_parameters=compiler_parameters)
        self._result = assembler.allocate()
        self._comm = form.ufl_domains()[0].comm
        self._loops = assembler.parloops(self._result)  # They keep the arguments' memory alive.
        self._calls = [
            (
                _compile(loop.global_kernel, loop.comm),
                (0, loop.iterset.size, *loop.arglist),
            )
            for loop in self._loops
        ]
        self._sums = [
            (partial, total.data)
            for loop in self._loops
            for partial, total in loop.reduced_globals.items()
        ]
        read = {
            id(dat): dat
            for loop in self._loops
            for argument, access in zip(loop.arguments, loop.accesses)
            if access == op2.READ
            and isinstance(argument.data, op2.Dat | op2.MixedDat | op2.DatView)
            for dat in argument.data
        }
        self._inputs = list(read.values()) if self._comm.size > 1 else []
        self._outputs = list(self._result.dat) if form.arguments() else [self._result]

    def __call__(self) -> Array:
        for dat in self._inputs:
            dat.global_to_local_begin(op2.READ)
            dat.global_to_local_end(op2.READ)
        for dat in (*self._outputs, *(partial for partial, _ in self._sums)):
            dat._data[...] = 0.0
        for kernel, arguments in self._calls:
            kernel(*arguments)
        for partial, total in self._sums:
            total._data += global_sum(self._comm, partial._data)
        if self._comm.size > 1:
            for dat in self._outputs:
                dat.local_to_global_begin(op2.INC)
                dat.local_to_global_end(op2.INC)
        if isinstance(self._result, op2.Global):
            return self._result._data.copy()
        return to_array(self._result)
