"""Turns Ctrl-C and SIGTERM into a request to stop between two chunks."""

import signal
import threading
import time
from typing import Any, Self

# torchrun passes on a Ctrl-C that its workers have had from the terminal already.
_ECHO_SECONDS = 1.0


class Terminated(SystemExit):
    """Ends the program as SIGTERM would have."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class Signals:
    def __init__(self) -> None:
        self.received = 0
        self._when = 0.0
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is not None:  # None was set outside Python
                    self._before[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _receive(self, number: int, frame: object) -> None:
        if not self.received:
            self.received, self._when = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._when > _ECHO_SECONDS:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait for the checkpoint
