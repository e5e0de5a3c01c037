"""Words as matplotlib can draw them."""

import contextlib
import unicodedata
from collections.abc import Iterable

from .._console import printable

_JOINERS = "\u200c\u200d"


def label(text: object) -> str:
    """Spells out the invisible characters, some of which a PDF cannot hold."""
    shown = (
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cf", "Cn") and character not in _JOINERS
        else character
        for character in printable(text)[:40]
    )
    return "".join(shown).replace("$", r"\$")


def font_families(labels: Iterable[str]) -> list[str]:
    """The user's own, and then installed ones that have the characters which those lack."""
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    missing = set(map(ord, "".join(labels))) - usual.get_charmap().keys()
    # matplotlib's own list does not know of a font that was installed after it was made.
    for path in sorted(font_manager.findSystemFonts()) if missing else ():
        with contextlib.suppress(
            OSError, RuntimeError, NotImplementedError
        ):  # such as bitmap fonts
            font = font_manager.get_font(path)
            if found := missing & font.get_charmap().keys():
                if path not in {known.fname for known in font_manager.fontManager.ttflist}:
                    font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= found
        if not missing:
            break
    return families
