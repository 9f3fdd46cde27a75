"""The grammar of the lines that may go to a fast parser."""

import re

INDEX = rb"[0-9]+"
NUMBER = rb"-?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?"


def count_plain_lines(text, indices, width):
    """The number of lines, if each has `indices` indices and then numbers, `width` words in all, and an end. Else 0."""
    line = rb"[ \t]*" + rb"[ \t]+".join([INDEX] * indices + [NUMBER] * (width - indices)) + rb"[ \t]*\n"
    return text.count(b"\n") if re.fullmatch(b"(" + line + b")*", text) else 0
