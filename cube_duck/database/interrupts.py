"""Make Ctrl-C reach a running query, and a training on another thread than the main one."""

from __future__ import annotations

import faulthandler
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.callers import interrupt_mirrors

_REPEAT_SECONDS = 1.0


@contextmanager
def interruptible(connection: Connection) -> Iterator[None]:
    """Let Ctrl-C interrupt a connection's query.

    Python handles a signal only once DuckDB lets it, which in a long task can be never.

    It does write the signal's number to the wakeup socket at once, where another thread sees it.
    """
    if threading.current_thread() is not threading.main_thread():  # signals are not ours to take
        yield
        return
    receiver, sender = socket.socketpair()
    pressed = threading.Event()
    relay = threading.Thread(target=_relay, args=(receiver, connection, pressed), daemon=True)
    relay.start()
    try:
        with ExitStack() as stack:
            stack.callback(relay.join)  # it ends when the sender closes
            stack.enter_context(sender).setblocking(False)
            stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(sender.fileno()))
            yield
    except Exception as error:
        if pressed.is_set():  # DuckDB reports it in several ways, above all from inside a UDF
            raise KeyboardInterrupt from error
        raise


def _relay(receiver: socket.socket, connection: Connection, pressed: threading.Event) -> None:
    with receiver, suppress(duckdb.Error):
        while True:
            with suppress(TimeoutError):
                if not (signals := receiver.recv(64)):
                    return
                if signal.SIGINT in signals:
                    pressed.set()
                    # An interrupt that falls between two queries is lost, so it is repeated.
                    receiver.settimeout(_REPEAT_SECONDS)
            if pressed.is_set():
                connection.interrupt()
                interrupt_mirrors()


class _Signals:
    """This notices Ctrl-C from any thread, without taking it away from the main one.

    Only the main thread may install a signal handler, but any may ask faulthandler to write to a
    pipe when the signal comes and then pass it on.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._watchers = 0
        self._count = 0

    @contextmanager
    def watching(self) -> Iterator[Callable[[], bool]]:
        if (
            sys.platform == "win32"
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield lambda: False  # the program has its own use for the signal
            return
        with self._lock:
            if not self._watchers:
                self._pipe = os.pipe()
                for end in self._pipe:
                    os.set_blocking(end, False)
                faulthandler.register(signal.SIGINT, self._pipe[1], all_threads=False, chain=True)
            self._watchers += 1
        earlier = self._poll()
        try:
            yield lambda: self._poll() > earlier
        finally:
            with self._lock:
                self._watchers -= 1
                if not self._watchers:
                    faulthandler.unregister(signal.SIGINT)
                    for end in self._pipe:
                        os.close(end)

    def _poll(self) -> int:
        with self._lock, suppress(BlockingIOError):
            self._count += len(os.read(self._pipe[0], 65_536))
        return self._count


signals = _Signals()
