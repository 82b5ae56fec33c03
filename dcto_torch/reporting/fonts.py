"""Finds fonts for the characters that Matplotlib's own lack, such as Chinese and Japanese."""

from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

# Matplotlib's default font has every character below this.
_ALWAYS_THERE = 0x250


def supply_missing_glyphs(figure: Figure) -> None:
    """Gives each text, as a fallback, an installed font that has what its own font lacks."""
    for text in figure.findobj(Text):
        if rare := {ord(letter) for letter in text.get_text() if ord(letter) >= _ALWAYS_THERE}:
            own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
            found = {_family_with(code) for code in rare if not own.get_char_index(code)}
            if fallbacks := sorted(family for family in found if family):
                text.set_fontfamily([*text.get_fontfamily(), *fallbacks])


@cache
def _family_with(code: int) -> str | None:
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda e: ("Sans" not in e.name, e.name)):
        # The "Last Resort" font claims every character, and draws a box for each.
        if entry.style != "normal" or "Last Resort" in entry.name or "Emoji" in entry.name:
            continue
        try:
            if font_manager.get_font(entry.fname).get_char_index(code):
                return entry.name
        except (OSError, RuntimeError):
            continue
    return None
