"""Ctrl-C and `kill` end a command with one line, and leave no partial file."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

MESSAGE = "Interrupted."
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def end_process_on_signals() -> None:
    """A thread does it. A KeyboardInterrupt would wait for XLA and for every chain, and an import may swallow it."""
    if threading.current_thread() is not threading.main_thread():
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]  # as under `nohup`
    for number in heeded:
        signal.signal(number, lambda *_: None)
    threading.Thread(target=_watch, args=(receiver, heeded), daemon=True).start()


def _watch(receiver: socket.socket, heeded: list[int]) -> None:
    while (number := receiver.recv(1)[0]) not in heeded:
        pass
    try:
        with contextlib.suppress(OSError):
            # The other threads go on for a moment, and would complain of what is taken from them.
            errors = os.dup(2)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            os.write(errors, ("\n" * os.isatty(errors) + f"{MESSAGE}\n").encode())
        from mrblat.models.support.files import abandon_scratches

        _end_workers()
        abandon_scratches()
    finally:
        os._exit(128 + number)


def _end_workers() -> None:
    """The Pythons that this one started. A shell may have given it other children, such as a `tee`."""
    import psutil

    parent = psutil.Process()
    for child in parent.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if child.exe() == parent.exe() and child.create_time() > parent.create_time():
                child.terminate()


@contextlib.contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """Inside another program, a command cannot end the process. It unwinds, on `kill` as on Ctrl-C."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        yield
