"""Making Ctrl-C stop the query that a connection is running."""

from __future__ import annotations

import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.callers import interrupt_mirrors


@contextmanager
def interruptible(connection: Connection) -> Iterator[None]:
    """Python handles a signal only once DuckDB lets it, which in a long task can be never.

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
        while signals := receiver.recv(64):
            if signal.SIGINT in signals:
                pressed.set()
                connection.interrupt()
                interrupt_mirrors()
