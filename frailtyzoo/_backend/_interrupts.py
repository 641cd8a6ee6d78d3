"""Ctrl-C as a request to stop, once there is work to lose.

Python raises an interrupt wherever the program happens to be. At a kernel's door numba turns it into a SystemError,
a finaliser swallows it, and between two statements it can drop a result on its way. So the first one is only noted,
and the work stops at its next step. Any later one is raised at once.
"""

import functools
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

from frailtyzoo._errors import warn

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Interrupts:
    """The handler of SIGINT during one public call."""

    def __init__(self) -> None:
        self.requested = False
        # Whether any work was cut short, which the result then says for itself.
        self.obeyed = False
        self._deferring = False
        self._process = os.getpid()

    def __call__(self, number: int, frame: Any) -> None:
        first = not self.requested
        self.requested = True
        if not (first and self._deferring):
            raise KeyboardInterrupt

    def defer(self) -> None:
        """From here to the end of the public call there is work to lose."""
        if self.requested and not self._deferring:
            # It was raised, and swallowed by a finaliser or by a callback of the compiler.
            raise KeyboardInterrupt
        self._deferring = True


def is_interrupt(error: BaseException | None) -> bool:
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


@contextmanager
def on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """End the block at an interrupt, even in numba's guise, and carry on after `action`."""
    try:
        yield
    except (KeyboardInterrupt, SystemError) as error:
        if not is_interrupt(error):
            raise
        action()


@contextmanager
def handling_interrupts() -> Iterator[Interrupts]:
    """Nested blocks share the outermost's handler. One that the user's program has set is left in place."""
    current = signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
    if isinstance(current, Interrupts) and current._process != os.getpid():
        # This process was forked during its parent's call, as an executor's may be.
        current = signal.default_int_handler
    interrupts = current if isinstance(current, Interrupts) else Interrupts()
    outermost = current is signal.default_int_handler
    try:
        if outermost:
            signal.signal(signal.SIGINT, interrupts)
        yield interrupts
    except Exception as error:
        if is_interrupt(error) or (interrupts.requested and not interrupts._deferring):
            raise KeyboardInterrupt from None
        raise
    finally:
        if outermost:
            signal.signal(signal.SIGINT, current)


def keeping_work(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a public call that makes a fit: once its chains or refits have begun, one interrupt cannot lose them."""

    @functools.wraps(function)
    def wrapped(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with handling_interrupts() as interrupts:
            result = function(*arguments, **keywords)
        if interrupts.requested and not interrupts.obeyed:
            warn("The interrupt came too late to cut any work short, so the fit is whole.", RuntimeWarning)
        return result

    return wrapped
