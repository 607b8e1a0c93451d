"""Let Ctrl-C end a solve as a KeyboardInterrupt, wherever it strikes."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise KeyboardInterrupt from the block if Ctrl-C is pressed within it.

    Python's own handler is not enough: PETSc turns an exception in a callback into an error of its
    own, and destructors drop exceptions. This does nothing outside the main thread, or if the
    program has installed a handler of its own.
    """
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not has_default_handler or threading.current_thread() is not threading.main_thread():
        yield
        return
    was_pressed = False

    def on_press(*_: object) -> NoReturn:
        nonlocal was_pressed
        was_pressed = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, on_press)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if was_pressed:
            raise KeyboardInterrupt from None
