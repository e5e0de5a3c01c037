"""An encoding for the original word2vec's files, which hold bytes in no stated encoding.

It is UTF-8, with each byte that does not decode kept as a private-use character.
"""

import codecs

NAME = "utf-8-or-bytes"

_KEPT = {0xDC00 + byte: 0x10FF00 + byte for byte in range(0x80, 0x100)}
_RESTORED = {kept: escape for escape, kept in _KEPT.items()}


def decode(data: bytes) -> str:
    return data.decode(errors="surrogateescape").translate(_KEPT)


def with_escapes(text: str) -> str:
    """Text that `errors="surrogateescape"` encodes to the bytes that it came from."""
    return text.translate(_RESTORED)


def _find(name: str) -> codecs.CodecInfo | None:
    if name != NAME.replace("-", "_"):
        return None
    return codecs.CodecInfo(
        lambda text, errors="strict": (
            with_escapes(text).encode(errors="surrogateescape"),
            len(text),
        ),
        lambda data, errors="strict": (decode(bytes(data)), len(data)),
        name=NAME,
    )


codecs.register(_find)
