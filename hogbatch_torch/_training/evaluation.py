"""The scores that a run takes as it goes."""

import math
from typing import Any

from .._config import Config
from .._console import log
from .._errors import MissingExtraError
from .._model.contents import Contents
from .._model.evaluate import Scorer, read_pairs, read_questions, set_names


class Evaluation:
    """The config's `eval` section. Its files are read at once, so that a bad one is found early."""

    def __init__(self, config: Config) -> None:
        self._config = config.eval
        self._sets: dict[str, Any] = {}
        readers: list[Any] = [read_pairs] * len(config.eval.similarity)
        readers += [read_questions] * len(config.eval.analogy)
        given, missing = [*config.eval.similarity, *config.eval.analogy], []
        for name, location, read in zip(set_names(given), given, readers, strict=True):
            try:
                self._sets[name] = read(location)
            except MissingExtraError:
                missing.append(location)
        if missing:
            log.warning(
                f"Training without scoring {', '.join(missing)}, which come with the gensim "
                "extra. To have them, run in the project's folder: pip install '.[gensim]'"
            )

    @property
    def names(self) -> list[str]:
        return list(self._sets)

    def is_due(self, epoch_before: float, epoch: float) -> bool:
        every = self._config.every_epochs
        return bool(every and epoch // every > epoch_before // every)

    def score(self, contents: Contents) -> dict[str, float]:
        """A set that the vocabulary does not cover has no score."""
        if not self._sets:
            return {}
        words, scores, notes = contents.vocabulary.words(max(300_000, self._config.top)), {}, []
        similar, analogous = Scorer(words, 300_000, True), Scorer(words, self._config.top, True)
        vectors = contents.vectors(len(words))
        for name, items in self._sets.items():
            if isinstance(items, list):
                rated = similar.similarity(vectors, items)
                scores[name], coverage = rated.spearman, rated.coverage
            else:
                answered = analogous.analogy(vectors, items)
                scores[name], coverage = answered.accuracy, answered.coverage
            notes.append(f"{name} {scores[name]:.3f} ({coverage:.0%} covered)")
        log.info(f"Scores: {', '.join(notes)}")
        return {name: score for name, score in scores.items() if not math.isnan(score)}
