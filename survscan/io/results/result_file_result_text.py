"""A scan's table as R, pandas or an editor saved it, brought back to the form that we write."""

from collections.abc import Generator, Iterator
from itertools import chain

from survscan.io.text.table_layout import WHITE_SPACE, split_fields


def as_we_write(runs: Iterator[bytes]) -> Generator[bytes, None, None]:
    """The header, and then runs of whole lines, with tabs and no quotation marks. Each line keeps its number."""
    header = next(runs, b"")
    quoted = header.startswith(b'"')  # as R leaves it
    marks = ("\t", ",", ";", WHITE_SPACE) if quoted else ("\t", ",", ";")
    separator = next((mark for mark in marks if mark.encode() in header), "\t")
    runs = (_with_tabs(_plain_ends(run), separator, quoted) for run in chain([header], runs))
    header, first = next(runs), next(runs, b"")
    if quoted and first.partition(b"\n")[0].count(b"\t") == header.count(b"\t") + 1:
        header = b"\t" + header  # R's write.table gives its row names no heading
    yield header.upper() if header.islower() else header
    yield from filter(None, chain([first], runs))


def _plain_ends(run: bytes) -> bytes:
    """Without the line ends of Windows, or the empty lines that an editor leaves last."""
    run = run.replace(b"\r\n", b"\n") if b"\r" in run else run
    return run.rstrip(b"\n") + b"\n" if run.endswith(b"\n\n") else run


def _with_tabs(run: bytes, separator: str, quoted: bool) -> bytes:
    if separator == "\t":
        return run.replace(b'"', b"") if quoted else run
    lines = run.decode(errors="surrogateescape").split("\n")
    return "\n".join("\t".join(split_fields(line, separator)) for line in lines).encode(errors="surrogateescape")
