"""Calls a run's callbacks, and keeps their state across a resume."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator

import hogbatch_torch as hb

from .._console import log
from .callbacks import Callback
from .progress import Progress
from .state_dicts import StatePacker, unpack_states


class CallbackList:
    def __init__(self, trainer: "hb.Trainer", callbacks: Iterable[Callback]) -> None:
        self._trainer = trainer
        # A state goes back to the callback of its class and number, though others come and go.
        self._by_name: dict[str, Callback] = {}
        seen: Counter[str] = Counter()
        for callback in callbacks:
            seen[name := type(callback).__name__] += 1
            self._by_name[f"{name} {seen[name]}"] = callback
        self._warned_of: set[str] = set()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Each callback that has had `on_start` gets `on_end`."""
        with contextlib.ExitStack() as endings:
            for callback in self._by_name.values():
                callback.on_start(self._trainer)
                endings.callback(callback.on_end, self._trainer)
            yield

    def report(self, progress: Progress, epochs_ended: int) -> None:
        """The error of one callback is raised at the end, so that no other misses an epoch."""
        errors = []
        for callback in self._by_name.values():
            for method in (callback.on_progress, *[callback.on_epoch_end] * epochs_ended):
                try:
                    method(self._trainer, progress)
                except BaseException as error:
                    errors.append(error)
        if errors:
            raise errors[0]

    def pack_states(self) -> bytes:
        """A state that cannot be stored must not cost the run its checkpoint."""
        packer = StatePacker()
        for name, callback in self._by_name.items():
            try:
                if state := callback.state_dict():
                    packer.add(name, state)
            except Exception as error:
                if name not in self._warned_of:
                    log.warning(
                        f"The checkpoint lacks the state_dict of {type(callback).__name__}: {error}"
                    )
                self._warned_of.add(name)
        return packer.pack()

    def load_states(self, packed: bytes) -> None:
        for name, state in unpack_states(packed).items():
            if name in self._by_name:
                self._by_name[name].load_state_dict(state)
