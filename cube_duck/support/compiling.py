"""Compile the hot loops with numba, once for each installation.

Importing this module imports numba, so only the modules that hold compiled loops import it.
"""

from __future__ import annotations

import hashlib
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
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

    The code is kept on disk if any folder can be written. Numba names its files after the function
    and notices changes to that one module alone, so the name gets a digest of all that goes in.
    """
    if numba.config.DISABLE_JIT:
        return function
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    if function.__name__.startswith("_"):
        # Only compiled code calls a private function, and that is kept with its own copy.
        return cast(F, numba.njit(no_cpython_wrapper=True, **options)(function))
    function.__qualname__ += f"_{_digest(function.__module__)}"
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        dispatcher = numba.njit(**options)(function)
    load_or_compile, folder = dispatcher.compile, dispatcher.stats.cache_path

    def in_turn(signature: Any) -> Any:
        with _locked(folder), event.install_listener("numba:compile", _Announcer()):
            try:
                return load_or_compile(signature)
            except (EOFError, UnpicklingError):  # a file was cut short
                for path in _cached_files(dispatcher):
                    with suppress(OSError):
                        path.unlink()
                with suppress(OSError, EOFError, UnpicklingError):
                    return load_or_compile(signature)
            except OSError:  # the disk is full, or the files are another user's
                pass
            dispatcher._cache.disable()
            return load_or_compile(signature)

    dispatcher.compile = in_turn
    return cast(F, dispatcher)


def compiled_sum(function: F) -> F:
    """Compile a function whose sums may be regrouped into the lanes of a vector.

    The grouping is fixed by the compiled code, so equal inputs still give equal bits.
    """
    return compiled(function, fastmath={"reassoc"})


def inlined(function: F) -> F:
    """Compile a function only as a part of its callers, so that it is optimised once."""
    return compiled(function, inline="always")


def without_allocation(function: F) -> F:
    """Compile a function that makes no array, without the reference counts that slow both down."""
    return compiled(function, _nrt=False)


def for_types_of(function: F, *arguments: Any) -> F:
    """Return the code for arguments of just these types. Calling it saves finding their types."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Any, function).compile(tuple(map(numba.typeof, arguments)))


@contextmanager
def compiled_aside(function: Callable[..., Any], first_use: Callable[[], None]) -> Iterator[None]:
    """If a function has never been compiled, have a second process do that meanwhile.

    Numba compiles one function at a time in a process. Whichever of the two gets there first
    compiles, and the other loads the code, so a failure of the second costs nothing.
    """
    process = None
    if _has_empty_cache(function) and sys.executable and not hasattr(sys, "frozen"):
        program = f"from {first_use.__module__} import {first_use.__name__} as use; use()"
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", program],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        yield
    finally:
        if process:
            process.kill()
            process.wait()


def _has_empty_cache(dispatcher: Any) -> bool:
    if numba.config.DISABLE_JIT or dispatcher.signatures or not dispatcher.stats.cache_path:
        return False
    return not any(_cached_files(dispatcher))


def _cached_files(dispatcher: Any) -> Iterator[Path]:
    return Path(dispatcher.stats.cache_path).glob(f"*.{dispatcher.__qualname__}-*")


@cache
def _digest(module: str) -> str:
    """Hash a module's source, with all that it imports from its package, and numba's release."""
    own_import = re.compile(rf"^from ({module.partition('.')[0]}[\w.]*) import", re.MULTILINE)
    digest, modules = hashlib.sha256(numba.__version__.encode()), [module]
    for name in modules:
        digest.update(source := Path(str(sys.modules[name].__file__)).read_bytes())
        imported = dict.fromkeys(own_import.findall(source.decode()))
        modules += [found for found in imported if found not in modules]
    return digest.hexdigest()[:12]


def _locked(folder: str | None) -> ExitStack:
    """Keep other processes out of numba's cache, which two writers can leave inconsistent.

    The lock is made on use, since a forked process cannot take one that its parent made.
    """
    stack = ExitStack()
    if folder is not None:
        with suppress(OSError):
            stack.enter_context(FileLock(Path(folder, "numba.lock"), mode=0o666, is_singleton=True))
    return stack


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        _announce()

    def on_end(self, _: object) -> None:
        pass


@cache
def _announce() -> None:
    if sys.stderr is not None:
        print("cube-duck is compiling for this machine, which takes a moment.", file=sys.stderr)
