"""The program of a `reg batch` worker process. `regcli.workflows.batch.worker` starts it, and has the protocol."""

import gc
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from regcli.cli import process
from regcli.cli.common import announce_compilation
from regcli.cli.failures import describe_failure
from regcli.cli.output import Output


class _Relay(Output):
    """Notes go to the owner."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection = connection

    def note(self, text: object) -> None:
        self._connection.send(str(text))


def _listen(connection: Connection, inbox: SimpleQueue[Any], grace_seconds: float) -> None:
    """The connection closes however its owner ends, even by SIGKILL, and this process then ends too."""
    try:
        with suppress(EOFError, OSError):
            while True:
                inbox.put(connection.recv())
    finally:
        for _ in range(3):  # a library's import can swallow the exception
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
            time.sleep(grace_seconds / 3)
        os._exit(1)


def _serve(connection: Connection) -> None:
    from regcli.core.threads import set_thread_count
    from regcli.workflows.batch.outcome import failed
    from regcli.workflows.batch.worker import GRACE_SECONDS

    inbox: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(connection, inbox, GRACE_SECONDS), daemon=True).start()
    while True:
        task = inbox.get()
        try:
            connection.send(task.memory())
            set_thread_count(inbox.get())
            announce_compilation(_Relay(connection))
            outcome = task.run(connection.send)
        except Exception as error:
            message, status = describe_failure(error)
            if status > 128:
                raise process.Stopped(status - 128) from error
            outcome = failed(message)
        gc.collect()
        connection.send(outcome)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the owner decides
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    process.prepare()
    with suppress(OSError):  # short of memory, Linux is to kill a worker and not the batch
        Path("/proc/self/oom_score_adj").write_text("1000")
    try:
        _serve(Connection(int(sys.argv[1])))
    except (process.Stopped, ConnectionError):
        process.leave(128 + signal.SIGTERM)


if __name__ == "__main__":
    main()
