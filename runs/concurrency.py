"""Keep other threads, and signal handlers, from breaking into a solve."""

from __future__ import annotations

import _signal  # `signal` makes an enum of every answer, which takes ten times as long
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = sorted(_signal.valid_signals())
_WAIT = 0.1  # seconds; on Windows, Ctrl-C cannot end a wait that has no limit
_lock = threading.RLock()


class _Thread(threading.local):
    """Python runs signal handlers in the main thread, so only there is anything `raised`."""

    exclusive = False
    holding = False
    raised: BaseException | None = None


_thread = _Thread()


def _renew_lock() -> None:
    """A forked child lacks the thread that may have held the lock."""
    global _lock
    if not _thread.exclusive:
        _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def _recording(handler: Callable[..., Any]) -> Callable[..., None]:
    def recorded(number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            _thread.raised = _thread.raised or error
            if not _thread.holding:
                raise

    return recorded


@contextmanager
def _handlers_recorded() -> Iterator[None]:
    main = threading.current_thread() is threading.main_thread()
    handlers = [*map(_signal.getsignal, _SIGNALS)] if main else []
    theirs = {
        n: handler for n, handler in zip(_SIGNALS, handlers, strict=False) if callable(handler)
    }
    ours = {number: _recording(own) for number, own in theirs.items()}
    try:
        for number, handler in ours.items():
            _signal.signal(number, handler)
        yield
    finally:
        _thread.holding = True  # so that every handler is put back
        for number, handler in ours.items():
            if _signal.getsignal(number) is handler:
                _signal.signal(number, theirs[number])


def interrupted() -> bool:
    """Whether a signal handler has raised an exception that has yet to leave `exclusive`."""
    return _thread.raised is not None


@contextmanager
def exclusive() -> Iterator[None]:
    """Run in one thread at a time, and let nothing swallow the exception of a signal handler.

    Pyomo, MUMPS and the buffers of a compiled model all have state that threads would share.
    It may be nested, and used as a decorator.
    """
    if _thread.exclusive:
        yield
        return
    while not _lock.acquire(timeout=_WAIT):
        pass
    try:
        _thread.exclusive = True
        with _handlers_recorded():
            yield
    finally:
        raised, _thread.raised = _thread.raised, None
        _thread.exclusive = _thread.holding = False
        _lock.release()
        if raised is not None:
            raise raised


@contextmanager
def signals_held() -> Iterator[None]:
    """Like `exclusive`, but the exception of a signal handler is raised only at the end.

    It is for code that would lose one: CasADi's wrappers, and callbacks from C.
    """
    with exclusive():
        before, _thread.holding = _thread.holding, True
        try:
            yield
        finally:
            _thread.holding = before
            if _thread.raised is not None and not before:
                raise _thread.raised
