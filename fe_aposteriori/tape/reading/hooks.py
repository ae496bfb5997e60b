"""Wraps the few methods of pyadjoint, Firedrake and UFL at which a tape loses something.

Importing this module installs the wrappers. They only look: the tape, the fields and pyadjoint's
own results stay as they would be, and outside a recording they do nothing.
"""

import inspect
import linecache
import re
import sys
from collections.abc import Callable
from functools import wraps
from types import FrameType

import firedrake as fd
import ufl
from pyadjoint import (
    AdjFloat,
    Block,
    ReducedFunctional,
    Tape,
    annotate_tape,
    get_working_tape,
    stop_annotating,
)
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2

from ...fields.arrays import Array, Field
from ...operators.boundary import Data, data_of
from . import stock
from .events import JOURNAL, ConditionApplied, Converted, Copied, Entry, Frozen, Journal
from .observer import Observer

Method = Callable[..., object]
OURS = __name__.partition(".")[0]
LIBRARIES = (OURS, "firedrake", "numpy", "pyadjoint", "pyop2", "ufl")
# These hand on the values of a component, or of the parts of a mixed field.
ACCESSORS = ("pyop2.types.dat", "pyop2.mpi")


def _observer(tape: Tape | None = None) -> Observer:
    """It lives on the list of blocks, and so ends when the tape is cleared."""
    blocks = (tape or get_working_tape()).get_blocks()
    if not hasattr(blocks, JOURNAL):
        setattr(blocks, JOURNAL, Observer(Journal.of(blocks)))
    return getattr(blocks, JOURNAL)


def _wrapping(*owners: type, names: str) -> Callable[[Method], None]:
    """The wrapper gets the original method as its first argument."""

    def wrapped(wrapper: Method, original: Method) -> Method:
        @wraps(original)
        def method(*arguments: object, **keywords: object) -> object:
            return wrapper(original, *arguments, **keywords)

        return method

    def install(wrapper: Method) -> None:
        for owner in owners:
            for name in filter(lambda name: hasattr(owner, name), names.split()):
                setattr(owner, name, wrapped(wrapper, getattr(owner, name)))

    return install


def _is_ours(block: Block) -> bool:
    return type(block).__module__.startswith(OURS)


def _caller() -> FrameType | None:
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals is vars(sys.modules[__name__]):
        frame = frame.f_back
    return frame


@_wrapping(Tape, names="add_block")
def _add_block(original: Method, tape: Tape, block: Block) -> object:
    observer = _observer(tape)
    if _is_ours(block):  # It knows what it has read.
        observer.enter(Entry(block))
    else:
        keywords = stock.keywords_of(block, _caller())
        with stop_annotating():
            observer.add_block(block, keywords)
    return original(tape, block)


@_wrapping(Block, names="add_output")
def _add_output(original: Method, block: Block, source: BlockVariable) -> object:
    observer = _observer()
    latest = next(reversed(observer.journal.entries), Entry(block))
    is_partial = stock.writes_a_subset(block, latest.keywords if latest.block is block else {})
    observer.add_output(source, _is_ours(block), is_partial)
    return original(block, source)


@_wrapping(ReducedFunctional, names="__init__")
def _end(original: Method, functional: ReducedFunctional, *given: object, **more: object) -> None:
    original(functional, *given, **more)
    _observer(functional.tape).end()


@_wrapping(fd.Function, fd.Cofunction, names="interpolate __iadd__ __isub__ __imul__ __itruediv__")
def _in_place(original: Method, target: Field, *given: object, **more: object) -> object:
    if not annotate_tape():
        return original(target, *given, **more)
    with _observer().writing(target):
        return original(target, *given, **more)


@_wrapping(fd.Cofunction, names="assign")
def _assign_load(original: Method, target: Field, *given: object, **more: object) -> object:
    """It makes its block before it writes."""
    before, result = target.block_variable, original(target, *given, **more)
    if annotate_tape() and target.block_variable is not before:
        _observer().accept(target)
    return result


def _applied(write: Callable[[], object], bc: fd.DirichletBC, target: Field, data: Data) -> None:
    observer = _observer()
    observer.look_at(target)
    observer.read_data(data)
    write()
    observer.accept(target)
    observer.note(ConditionApplied(target.block_variable, bc, data))


@_wrapping(fd.DirichletBC, names="apply")
def _apply(original: Method, bc: fd.DirichletBC, r: object, *given: object, **more: object) -> None:
    """With a second field it writes a residual, which counts as any other write off the tape."""
    if annotate_tape() and isinstance(r, Field) and not given and not more:
        _applied(lambda: original(bc, r), bc, r, data_of(bc))
    else:
        original(bc, r, *given, **more)


@_wrapping(fd.DirichletBC, names="zero")
def _zero(original: Method, bc: fd.DirichletBC, r: object) -> None:
    if annotate_tape() and isinstance(r, Field):
        _applied(lambda: original(bc, r), bc, r, Data(ufl.zero()))
    else:
        original(bc, r)


@_wrapping(fd.RieszMap, names="__call__")
def _riesz(original: Method, riesz_map: fd.RieszMap, value: Field) -> object:
    result = original(riesz_map, value)
    if annotate_tape() and stock.is_plain_copy(riesz_map) and isinstance(result, Field):
        observer = _observer()
        observer.look_at(value)
        observer.note(Copied(value.block_variable, result.block_variable))
        observer.add_output(result.block_variable, is_ours=False)
    return result


def _package_of(frame: FrameType | None) -> str:
    name = frame.f_globals.get("__name__", "").partition(".")[0] if frame else OURS
    return name if name in LIBRARIES else "user"


def _data(dat: op2.Dat, opened: Callable[[op2.Dat], Array] = op2.Dat.data.fget) -> Array:
    observer = getattr(get_working_tape().get_blocks(), JOURNAL, None)
    if observer is None or not observer.is_watching(dat):
        return opened(dat)
    frame = _caller()
    while frame is not None and frame.f_globals.get("__name__") in ACCESSORS:
        frame = frame.f_back
    if _package_of(frame) != "user":
        return opened(dat)
    return observer.ledger.lend(dat, lambda: opened(dat))


def _converter(frame: FrameType) -> str | None:
    """Who makes a number plain. Compiled code has no frame, so the user's line must tell."""
    package = _package_of(frame)
    if package != "user":
        return {"numpy": "numpy", "firedrake": "firedrake", "pyop2": "firedrake"}.get(package)
    line = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
    if "float(" in line:
        return None
    if ".dat.data" in line:
        return "firedrake"
    return "numpy" if re.search(r"\b(np|numpy)\.", line) else "user"


def _float(number: AdjFloat) -> float:
    """NumPy calls it for each number that it puts in an array."""
    value = float.__float__(number)
    if annotate_tape() and (frame := _caller()) and (converter := _converter(frame)):
        _observer().note(Converted(number.block_variable, value, converter))
    return value


op2.Dat.data = property(_data, doc=op2.Dat.data.__doc__)
AdjFloat.__float__ = _float


def _note_frozen(number: object) -> None:
    if isinstance(number, AdjFloat) and annotate_tape():
        _observer().note(Frozen(number.block_variable, float(number)))


@_wrapping(ufl.classes.FloatValue, names="__new__")
def _literal(original: Method, kind: type, value: object) -> object:
    _note_frozen(value)
    return original(kind, value)


@_wrapping(ufl.BaseForm, names="__rmul__")
def _weight(original: Method, form: ufl.BaseForm, scalar: object) -> object:
    _note_frozen(scalar)
    return original(form, scalar)
