"""Ctrl-C waits for the end of the present step, so that it leaves nothing half changed.

Python raises KeyboardInterrupt between any two statements: while a matrix is half assembled, a
vector has lent its memory, or annotation has just been switched off. Neither PETSc nor pyadjoint
recovers from that. So our work defers the signal, and raises it at `allow_interrupt`.
"""

import inspect
import signal
import threading
import time
from collections.abc import Callable
from functools import wraps
from types import FrameType
from typing import ParamSpec, TypeAlias, TypeVar

# A second interrupt this long after the first is raised at once, since the step may never end.
INSISTING_SECONDS = 2.0
# These interrupt too, if they are given the handler of Ctrl-C.
OTHER_SIGNALS = (signal.SIGTERM, signal.SIGALRM, signal.SIGPROF, signal.SIGVTALRM)

Handler: TypeAlias = Callable[[int, FrameType | None], object]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)


class _Deferral:
    """A signal handler that stands in for others, and calls them later."""

    def __init__(self) -> None:
        self.is_active = False
        self.pending: int | None = None
        self._since = 0.0
        self._handlers: dict[int, Handler] = {}

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.pending is None:
            self.pending = number
            self._since = time.monotonic()
        if not self.is_active or time.monotonic() - self._since > INSISTING_SECONDS:
            self.deliver()

    def deliver(self) -> None:
        number = self.pending
        self.pending = None
        if number is not None:
            self._handlers[number](number, None)

    def begin(self) -> None:
        self.is_active = True
        for number in (signal.SIGINT, *OTHER_SIGNALS):
            handler = signal.getsignal(number)
            interrupts = number == signal.SIGINT or handler is signal.default_int_handler
            if interrupts and callable(handler) and handler is not self:
                self._handlers[number] = handler
                signal.signal(number, self)

    def end(self) -> None:
        try:
            for number, handler in self._handlers.items():
                # A callback of the user's may have set another since.
                if signal.getsignal(number) is self:
                    signal.signal(number, handler)
        finally:
            self.is_active = False
            self.deliver()


_deferral = _Deferral()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def allow_interrupt() -> None:
    """Raise an interrupt that is waiting. Call it only where all that is kept is consistent."""
    if _deferral.pending is not None and _is_main_thread():
        _deferral.deliver()


def defers_interrupts(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """An interrupt of the function waits for an `allow_interrupt`, or for its end."""

    @wraps(function)
    def deferring(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if _deferral.is_active or not _is_main_thread():
            return function(*arguments, **keywords)
        try:
            _deferral.begin()
            return function(*arguments, **keywords)
        finally:
            _deferral.end()

    return deferring


def methods_defer_interrupts(kind: Class) -> Class:
    """`defers_interrupts` for each public method of a class, inherited ones too."""
    for name in dir(kind):
        method = inspect.getattr_static(kind, name)
        is_public = name in ("__init__", "__call__") or not name.startswith("_")
        if is_public and inspect.isfunction(method):
            setattr(kind, name, defers_interrupts(method))
    return kind
