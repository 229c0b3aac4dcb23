"""Writing the names that R, pandas or a spreadsheet would misread, and reading them back.

A quotation mark opens a quotation, and a first =, +, - or @ opens a formula. Each is written as % and its code, as in a
URL, so that =x becomes %3Dx. So is a % that would be taken for such a code, so every name is restored exactly.
"""

import logging
import re
import threading

import numpy as np

from survscan.errors import quoted
from survscan.io.text.cells import cell_lengths
from survscan.io.text.table_text import TableRows, TextColumn

log = logging.getLogger(__name__)

# The IDs of a .kin0 are not among these, since the programs that read it must find them in the genotypes.
ESCAPED_COLUMNS = ("CHR", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "SET", "HAPLOTYPE", "TERM", "ENDPOINT", "FID", "IID")

_OPENS_FORMULA = np.isin(np.arange(256), list(b"=+-@"))  # by a name's first byte
_NO_FORMULA = re.compile(rb"[=@]|[+-]+|[+-][0-9.]+")  # such as the allele - and the ID -9
_TO_ESCAPE = re.compile(rb'"|%(?=22|25)|^[=+@-]|^%(?=3D|2B|40|2D)')
_ESCAPED = re.compile(rb"%(?:22|25)|(?<![^\t\n])%(?:3D|2B|40|2D)")


def escape_name(name: bytes) -> bytes:
    """The name as a table has it."""
    if _NO_FORMULA.fullmatch(name):
        return name
    return _TO_ESCAPE.sub(lambda match: b"%%%02X" % ord(match[0]), name)


def restore_names(text: bytes) -> bytes:
    """Undo `escape_name`, in one name or in whole lines with tabs between their cells."""
    if b"%" not in text:
        return text
    return _ESCAPED.sub(lambda match: bytes([int(match[0][1:], 16)]), text)


class NameEscaper:
    """Makes the text of one table's rows, and warns of the first name that it changes. Any thread may call it.

    `warned` is taken for good by the thread that warns, so the escapers that share it give one warning.
    """

    def __init__(self, table_name: str, warned: "threading.Lock") -> None:
        self._table_name = table_name
        self._warned = warned

    def __call__(self, rows: TableRows) -> bytes:
        text = rows.to_text()
        has_marks = b'"' in text or b"%" in text
        escaped = {
            heading: self._escape(names)
            for heading, names in rows.columns.items()
            if heading in ESCAPED_COLUMNS and isinstance(names, TextColumn) and (has_marks or _may_have_formula(names))
        }
        return TableRows({**rows.columns, **escaped}).to_text() if escaped else text

    def _escape(self, names: TextColumn) -> TextColumn:
        originals = [names.buffer[start:end].tobytes() for start, end in names.spans.tolist()]
        written = [escape_name(name) for name in originals]
        for original, name in zip(originals, written, strict=True):
            if name != original and self._warned.acquire(blocking=False):
                log.warning(
                    "%s: the name %s is written as %s, and any others like it in the same way, since R, pandas or a "
                    "spreadsheet would misread them. plot and export restore them.",
                    self._table_name,
                    quoted(original.decode(errors="replace")),
                    quoted(name.decode(errors="replace")),
                )
        return TextColumn.of_bytes(written)


def _may_have_formula(names: TextColumn) -> bool:
    first_bytes = names.buffer[names.spans[cell_lengths(names) > 1, 0]]
    return bool(_OPENS_FORMULA[first_bytes].any())
