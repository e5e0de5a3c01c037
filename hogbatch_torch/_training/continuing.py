"""Continued training: starting from an earlier model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
import xxhash

from .._config import Config, given_values, plain_values
from .._errors import HogBatchError
from .._model.model import Model, contents_of, load
from .._model.tensors import row_slices
from .._vocabulary.cleanup import CLEANUP_KEYS
from .._vocabulary.vocabulary import Vocabulary
from .tables import Tables

_INHERITED = ("architecture", *(f"data.{key}" for key in CLEANUP_KEYS))


class Earlier:
    def __init__(self, config: Config) -> None:
        source = config.init_from
        if not isinstance(source, str | Model):
            raise HogBatchError("init_from must be a run folder, a file of vectors or a Model.")
        is_path = isinstance(source, str) and config.output is not None
        if is_path and Path(str(source)).resolve() == Path(str(config.output)).resolve():
            raise HogBatchError("init_from is never changed. Choose another output.")
        self._model = load(source, errors=config.data.errors) if isinstance(source, str) else source
        self._contents = contents_of(self._model)

    def inherit(self, config: Config) -> Config:
        """Unset keys that the vectors depend on take the earlier run's values."""
        contents, given = self._contents, given_values(config)
        dim = contents.w_in.shape[1]
        if given.get("dim", dim) != dim:
            raise HogBatchError(f"dim is {config.dim}, but init_from has {dim}. Set dim={dim}.")
        earlier = plain_values(contents.config) if contents.config else {}
        inherited = {key: earlier[key] for key in _INHERITED if key in earlier}
        if config.data.phrases is None:
            given["data.phrases"] = self._model.phrases
        return config.replace(**inherited | given | {"dim": dim})

    def digest(self) -> str:
        sample = self._contents.w_in[:: len(self._contents.w_in) // 1000 + 1].detach().contiguous()
        return xxhash.xxh3_64_hexdigest(sample.numpy().data) + self._contents.vocabulary.digest()

    def _rows_in(self, vocabulary: Vocabulary) -> np.ndarray:
        """Where each earlier word stands in `vocabulary`, or -1."""
        import pyarrow.compute as pc

        return (
            pc.index_in(self._contents.vocabulary.tokens, vocabulary.tokens)
            .fill_null(-1)
            .to_numpy()
        )

    def extend(self, found: Vocabulary, config: Config) -> tuple[Vocabulary, np.ndarray]:
        """All earlier words and the new ones, with summed counts; and the new text's counts."""
        old = self._contents.vocabulary
        if old.integers != found.integers and old.counts.any():  # a file's ids are strings
            raise HogBatchError("One of init_from and data.source has integer ids, one has words.")
        if found.integers and not all(str(w).lstrip("-").isdecimal() for w in old.words()):
            raise HogBatchError("data.source has integer ids, but init_from has words.")
        rows = self._rows_in(found)
        is_new = np.ones(len(found), bool)
        is_new[rows[rows >= 0]] = False
        room = None if config.max_vocab is None else max(0, config.max_vocab - len(old))
        new = found.take(np.flatnonzero(is_new)).trimmed(config.min_count, room)
        in_text = np.concatenate([np.append(found.counts, 0)[rows], new.counts])
        summed = in_text + np.pad(old.counts, (0, len(new)))
        joined = Vocabulary(pa.concat_arrays([old.tokens, new.tokens]), summed)
        order = np.argsort(-summed, kind="stable")
        return replace(joined.take(order), integers=found.integers), in_text[order]

    def copy_into(self, tables: Tables, vocabulary: Vocabulary, freeze: bool) -> None:
        rows = torch.tensor(self._rows_in(vocabulary)).long()
        # A file has no w_out, which then has to be learnt for the old words too.
        for name, matrix in self._contents.matrices().items():
            table = getattr(tables, name)
            for part in row_slices(matrix):
                table.values[rows[part]] = matrix[part].detach()
            if freeze:
                table.frozen = torch.zeros(len(table.values), dtype=torch.bool)
                table.frozen[rows] = True
