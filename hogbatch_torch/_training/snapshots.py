"""Models of a run that is under way."""

import weakref
from dataclasses import replace

from .._model.contents import Contents
from .._model.model import Model, model_of


class Snapshots:
    """Each borrows the run's matrices, and gets a copy only if it is kept as training goes on."""

    def __init__(self) -> None:
        self._borrowers: list[weakref.ref[Contents]] = []

    def take(self, contents: Contents) -> Model:
        snapshot = replace(
            contents,
            metrics=list(contents.metrics),
            summary=dict(contents.summary),
            borrowed=frozenset(contents.matrices()),
        )
        self._borrowers.append(weakref.ref(snapshot))
        return model_of(snapshot)

    def part_from_run(self) -> None:
        while self._borrowers:
            if snapshot := self._borrowers.pop()():
                snapshot.own_all()
