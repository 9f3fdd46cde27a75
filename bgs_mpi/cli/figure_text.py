"""Names from the input, such as a file's, as text in a figure."""

from typing import Any

# What Matplotlib's default figure has room for, in multiples of the font size.
TITLE_WIDTH = 30


def _drawable(text: str, font: Any) -> str:
    """Escapes in place of control characters, bytes that are not UTF-8, and letters that the font lacks."""

    def shown(character: str) -> str:
        if "\udc80" <= character <= "\udcff":
            return f"\\x{ord(character) - 0xDC00:02x}"
        if character.isprintable() and font.get_char_index(ord(character)):
            return character
        return character.encode("unicode_escape").decode()

    return "".join(map(shown, text))


def set_title(axes: Any, name: str) -> None:
    """Show any name above the axes: as plain text, never as a formula, and without its middle if it is too long."""
    from matplotlib.font_manager import findfont, get_font
    from matplotlib.textpath import text_to_path

    properties = axes.title.get_fontproperties()
    whole = text = _drawable(name, get_font(findfont(properties)))
    room = TITLE_WIDTH * properties.get_size_in_points()
    kept = len(whole) // 2
    while text_to_path.get_text_width_height_descent(text, properties, ismath=False)[0] > room:
        kept = kept * 9 // 10
        text = f"{whole[:kept]}…{whole[-kept:]}"
    axes.set_title(text, parse_math=False, usetex=False)
