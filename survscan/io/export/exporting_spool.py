"""Rows that wait on disk until all are known: a pipe cannot take one back, and an ID may repeat in the last line."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from survscan.arrays import Words
from survscan.io.export.export_format_tally import LEFT_OUT, Selection, Tally
from survscan.io.text.cells import hashes
from survscan.io.text.table_text import Texts, format_rows


class Spool:
    """Memory holds only a hash of each ID. Two of 10 million different IDs share one in 3 tables of a million."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._ids, self._batches = file, bytearray(), 0

    def add(self, selection: Selection, columns: list[Texts | np.ndarray], keyed: bool) -> None:
        """If `keyed`, the first column has IDs."""
        kept = np.flatnonzero(selection.kept)
        cells = [column.take(kept) for column in columns]
        ids = hashes(cells[0]) if keyed and isinstance(cells[0], Texts) else np.empty(0, np.uint64)
        text = np.frombuffer(format_rows(cells), np.uint8)
        for array in text, ids, selection.rows.first_line + kept, selection.significant[kept]:
            np.save(self._file, array)
        self._ids += ids.tobytes()
        self._batches += 1

    def reserve(self, ids: Texts) -> None:
        """IDs that no row may have."""
        self._ids += hashes(ids).tobytes()

    def unique_rows(self, tally: Tally) -> Iterator[bytes]:
        """Runs of lines, without those that share an ID: a program would take any one of them for it."""
        repeated = self._repeated_ids()
        self._file.seek(0)
        for _ in range(self._batches):
            text, ids, lines, significant = (np.load(self._file) for _ in range(4))
            shared = repeated.searchsorted(ids, "right") > repeated.searchsorted(ids)
            if shared.any():
                edges, first = np.append(0, np.flatnonzero(text == ord("\n")) + 1), shared.argmax()
                name = text[edges[first] : edges[first + 1]].tobytes().split(b"\t")[0].decode(errors="replace")
                tally.add(LEFT_OUT, "another variant has the same ID", name, int(lines[first]), significant[shared])
                text = text[(~shared).repeat(np.diff(edges))]
            yield text.tobytes()

    def _repeated_ids(self) -> Words:
        ids = np.frombuffer(self._ids, np.uint64)
        ids.sort()
        return ids[1:][ids[1:] == ids[:-1]]
