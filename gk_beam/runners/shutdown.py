"""Makes the process leave nothing behind, whether its command ends, fails or is stopped by a signal."""

import atexit
import contextlib
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_RETRY_SECONDS = 0.1


class SignalInterrupt(KeyboardInterrupt):
    """Raised for a signal that asks the process to stop, so that whatever cleans up after Ctrl-C runs for it too."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


def find_interrupt(error: BaseException | None) -> KeyboardInterrupt | None:
    """Returns the interrupt that caused an error, if one did. Beam and numba each wrap one that lands in their code."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error


def install() -> None:
    """Turns SIGINT, SIGTERM and SIGHUP into interrupts, and gives the process a temporary folder of its own.

    The folder is deleted at exit, since Beam does not always delete its files and a killed worker deletes none. A
    signal that is ignored, as under `nohup`, stays ignored.
    """
    folder = None

    def interrupt(number: int, frame: object) -> None:
        # `timeout` and a closing terminal send their signal twice, so only Ctrl-C may interrupt the cleanup as well.
        if number != signal.SIGINT and find_interrupt(sys.exc_info()[1]):
            return
        threading.excepthook = lambda failure: None  # Beam's threads raise as their workers end
        threading.Thread(target=_keep_killing_workers, args=(folder,), daemon=True).start()
        raise SignalInterrupt(number)

    with contextlib.suppress(OSError):  # some commands need no temporary file
        folder = os.environ["TMPDIR"] = tempfile.tempdir = tempfile.mkdtemp(prefix="gk-beam-")
        atexit.register(_clean_up, folder)
    sys.unraisablehook = _repeat_lost_signal
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, interrupt)
    if sys.platform != "win32":
        _wake_main_thread_on_signals()


def _wake_main_thread_on_signals() -> None:
    """Follows each signal with a harmless one for the main thread, where Python runs its handlers.

    The system may give a signal to any thread, and the main one would then go on waiting for a worker.
    """
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer)
    signal.signal(signal.SIGURG, lambda *_: None)
    main_thread = threading.get_ident()

    def relay() -> None:
        while number := os.read(reader, 1):
            if number[0] in _SIGNALS:
                signal.pthread_kill(main_thread, signal.SIGURG)

    threading.Thread(target=relay, daemon=True).start()


def _repeat_lost_signal(failure: Any) -> None:
    """Sends a signal again if its interrupt was raised in a finalizer or a C callback, where Python discards it."""
    if isinstance(failure.exc_value, SignalInterrupt):
        threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), failure.exc_value.number)).start()
    else:
        sys.__unraisablehook__(failure)


def _keep_killing_workers(folder: str | None) -> None:
    """Kills workers until the process exits. The runner may still be starting one, and would then wait for it."""
    while folder:
        _kill_workers(folder)
        time.sleep(_RETRY_SECONDS)


def _kill_workers(folder: str) -> None:
    """Kills the local runner's worker processes, which a signal for this process alone does not reach.

    Beam starts each through a shell and keeps no handle on it, so they are found in /proc, by the temporary folder that
    they inherited. Where there is no /proc, the runner waits for each to finish its bundle.
    """
    # Importing the module would import Beam, and no worker has started without it.
    module = getattr(sys.modules.get("gk_beam.runners.beam_internals"), "WORKER_MODULE", None)
    for process in Path("/proc").glob("[0-9]*") if module else ():
        with contextlib.suppress(OSError):  # it has ended, or is another user's
            is_worker = os.fsencode(str(module)) in (process / "cmdline").read_bytes()
            if is_worker and os.fsencode(f"TMPDIR={folder}") in (process / "environ").read_bytes().split(b"\0"):
                os.kill(int(process.name), signal.SIGKILL)


def _clean_up(folder: str) -> None:
    """Kills any worker that is left and deletes the temporary folder, undisturbed by further signals."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    _kill_workers(folder)
    shutil.rmtree(folder, ignore_errors=True)
