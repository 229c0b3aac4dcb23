"""Tables whose columns are known by their place, so that a header is optional."""

import logging
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.formats.layout import LOOK_AHEAD, SEPARATORS, has_data, split_fields
from survscan.formats.text import read_lines

log = logging.getLogger(__name__)

Judge = Callable[[list[str]], bool]


class Records:
    """The file is read once, so it may be a pipe."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines = ((number, line) for number, line in enumerate(read_lines(path), 1) if has_data(line))
        self._head = list(islice(self._lines, LOOK_AHEAD))
        if not self._head:
            raise InputError(f"{path}: the file is empty")

    def count(self, fits: Judge) -> int:
        """How many of the first lines fit, with the best separator."""
        return self._best(fits)[0]

    def rows(self, fits: Judge, is_heading: Judge, expected: str) -> Iterator[tuple[str, list[str]]]:
        """The place and the fields of each line below any title and header. All must fit."""
        _, separator, skip = self._best(fits)
        started = False
        for number, line in chain(self._head, self._lines):
            place, fields = f"{self.path}, line {number}", _fields(line, separator)[skip:]
            if not started and is_heading(fields):
                log.info("%s is taken as a heading: %s", place, quoted(line))
                continue
            if not fits(fields) or any("\t" in field for field in fields):
                raise InputError(f"{place}: expected {expected}, found {quoted(line)}")
            started = True
            yield place, fields
        if not started:
            raise InputError(f"{self.path}: expected {expected} on each line, found {quoted(self._head[-1][1])}")

    def _best(self, fits: Judge) -> tuple[int, str, int]:
        """The lines that fit, their separator, and 1 if they start with R's row names."""
        options, widest = [], {}
        for separator in SEPARATORS:
            rows = [_fields(line, separator) for _, line in self._head]
            widest[separator] = max(map(len, rows))
            for skip in (1, 0) if _has_row_names(rows) else (0,):
                options.append((sum(fits(row[skip:]) for row in rows), separator, skip))
        best = max(options, key=lambda option: option[0])
        return best if best[0] else (0, max(widest, key=widest.__getitem__), 0)


def _fields(line: str, separator: str) -> list[str]:
    fields = split_fields(line, separator)
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _has_row_names(rows: list[list[str]]) -> bool:
    """R's write.csv leaves their heading empty, and write.table leaves it out."""
    header, *body = rows
    if not (body and header and all(row and row[0].isdecimal() for row in body)):
        return False
    numbered = [row[0] for row in body] == [str(k + 1) for k in range(len(body))]
    return not header[0] or (numbered and not any(map(str.isdecimal, header)) and len(header) + 1 == len(body[0]))
