"""The horizontal permeability in a file of Eclipse keywords.

PERMX has a positive value for each cell, x fastest and the top layer first. The file may have
comments, repeat counts such as 3*0.5, and other keywords. One that gives PERMX in parts, or changes
it with a keyword such as MULTIPLY, is refused. INCLUDE is not followed.
"""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hdsa_tape import InputError

MAX_BYTES = 100_000_000
# These hold records that name other arrays. The number is the place of the one that they change.
OPERATIONS = {
    **dict.fromkeys(("ADD", "ADDREG", "EQUALS", "EQUALREG", "MULTIPLY", "MULTIREG"), 0),
    **dict.fromkeys(("MINVALUE", "MAXVALUE", "OPERATE", "OPERATER", "COPYBOX"), 0),
    **dict.fromkeys(("COPY", "COPYREG"), 1),
}
_TOKEN = re.compile(r"--.*|'[^']*'|/.*|(?:[^\s/'-]|-(?!-))+")
_ITEM = re.compile(r"(?:(\d{1,12})\*)?([+-]?(?:\d+\.?\d*|\.\d+)(?:[ED][+-]?\d+)?)", re.ASCII)

Token = tuple[int, str]
"""A word in upper case, after the number of its line."""


def read_permeability(file: Path, *, cells: int, layers: int) -> NDArray[np.float64]:
    """Return PERMX as an array of shape (layers, cells), top layer first as in the file.

    Comments, repeat counts such as 3*0.5 and other keywords are understood. A file that changes
    PERMX afterwards, or gives it in parts, is refused.
    """
    values = None
    tokens = _tokens(_read_text(file))
    for line, word in tokens:
        if word == "PERMX":
            if values is not None:
                raise InputError(f"{file}, line {line}: PERMX is given a second time")
            values = _expand(_record(tokens, file, line), file, cells, layers)
        elif word in OPERATIONS:
            while record := [item.strip("' ") for _, item in _record(tokens, file, line)]:
                if "PERMX" in record[OPERATIONS[word] :][:1]:
                    raise InputError(
                        f"{file}, line {line}: {word} changes PERMX; export the final values"
                    )
        elif word.startswith("RPT"):  # a list of arrays to print
            list(_record(tokens, file, line))
        elif word in ("DIMENS", "SPECGRID"):
            shape = [item for _, item in islice(tokens, 3)]
            if shape not in ([str(cells), "1", str(layers)], [str(cells), str(layers), "1"]):
                raise InputError(
                    f"{file}, line {line}: the grid is {' × '.join(shape)}, not a section of "
                    f"{cells} cells and {layers} layers"
                )
    if values is None:
        raise InputError(f"{file} has no keyword PERMX (INCLUDE is not followed)")
    return values.reshape(layers, cells)


def _read_text(file: Path) -> str:
    try:
        with open(file, "rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the permeability file {file}: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{file} is larger than the limit of {MAX_BYTES // 10**6} MB")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Keywords and numbers are ASCII, so the code page of the comments does not matter.
    return content.decode("utf-16" if wide else "utf-8-sig", "replace")


def _tokens(text: str) -> Iterator[Token]:
    lines = enumerate(re.split(r"\r\n?|\n", text), 1)
    for number, line in lines:
        if line.strip().upper() == "TITLE":
            next(lines, None)  # free text
        for token in _TOKEN.findall(line):
            if token.startswith("/"):  # the rest of its line is a comment
                yield number, "/"
            elif not token.startswith("--"):
                yield number, token.upper()


def _record(tokens: Iterator[Token], file: Path, start: int) -> Iterator[Token]:
    for token in tokens:
        if token[1] == "/":
            return
        yield token
    raise InputError(f"{file}, line {start}: the keyword's data do not end with a slash")


def _expand(record: Iterator[Token], file: Path, cells: int, layers: int) -> NDArray[np.float64]:
    counts = []
    values = []
    for line, item in record:
        if not (match := _ITEM.fullmatch(item)):
            raise InputError(f"{file}, line {line}: {item[:40]!r} in PERMX is not a number")
        counts.append(int(match[1] or 1))
        values.append(float(match[2].replace("D", "E")))
        if not 0 < values[-1] < math.inf:
            raise InputError(f"{file}, line {line}: the permeability {item} is not positive")
    if sum(counts) != cells * layers:
        raise InputError(
            f"{file} has {sum(counts)} values of PERMX, but cells × layers is "
            f"{cells} × {layers} = {cells * layers}; set those options to its grid"
        )
    return np.repeat(values, counts)
