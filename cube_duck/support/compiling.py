"""Compile the hot loops with numba, once for each installation.

Importing this module imports numba, so only the modules that hold compiled loops import it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, **options: Any) -> F:
    """Compile a function on its first call, to code that releases the GIL.

    The code is kept on disk if any folder can be written. Numba notices changes to the function's
    own file alone, so a compiled function must call only those of its own module.
    """
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        dispatcher = numba.njit(**options)(function)
    load_or_compile = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with (
            _lock(dispatcher.stats.cache_path),
            event.install_listener("numba:compile", _Announcer()),
        ):
            try:
                return load_or_compile(signature)
            except (AttributeError, ImportError, EOFError, UnpicklingError):
                # An upgrade leaves the old cache behind, and numba reads the types named in it
                # before it looks at its age. A file may also have been cut short.
                dispatcher._cache.flush()
                return load_or_compile(signature)

    dispatcher.compile = in_turn
    return cast(F, dispatcher)


def compiled_sum(function: F) -> F:
    """Compile a function whose sums may be regrouped into the lanes of a vector.

    The grouping is fixed by the compiled code, so equal inputs still give equal bits.
    """
    return compiled(function, fastmath={"reassoc"})


def for_types_of(function: F, *arguments: Any) -> F:
    """Return the code for arguments of just these types. Calling it saves finding their types."""
    return cast(Any, function).compile(tuple(map(numba.typeof, arguments)))


def _lock(cache_folder: str | None) -> AbstractContextManager[Any]:
    """Keep other processes out of numba's cache, which two writers can leave inconsistent.

    The lock is made on use, since a forked process cannot take one that its parent made.
    """
    if cache_folder is None:
        return nullcontext()
    return FileLock(Path(cache_folder, "compiling.lock"), is_singleton=True)


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        _announce()

    def on_end(self, _: object) -> None:
        pass


@cache
def _announce() -> None:
    if sys.stderr is not None:
        print("cube-duck is compiling for this machine, which takes a moment.", file=sys.stderr)
