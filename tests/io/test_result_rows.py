"""The reader of result tables, and the export formats behind it, on any bytes."""

import math
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survscan.errors import InputError
from survscan.io.export.exporting import run_export
from survscan.io.results.result_rows import ResultRows
from tests.commands.test_export import FORMATS, ROW, write


@given(st.floats(-1e100, 1e100).filter(lambda x: not 0 < abs(x) < 1e-100), st.sampled_from(["{!r}", "{:.6g}", "{:E}"]))
def test_numbers_are_read_as_python_reads_them(value, spelling):
    text = spelling.format(value)
    (found,) = ResultRows(Path("made"), ["BETA"], f"{text}\n".encode(), 2).numbers("BETA")
    assert math.isclose(found, float(text), rel_tol=1e-14)


CELLS = st.binary(max_size=6) | st.sampled_from([b"NA", b".", b"0", b"-0", b"1", b"1e-999999", b"1e300", b"1e-320"])


@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=200)
@given(st.dictionaries(st.sampled_from([*ROW, "INFO"]), CELLS, max_size=3))
def test_any_cells_give_a_table_or_a_clear_error(kind, changes):
    path, cells = Path(write({"INFO": 1})), {name: text.encode() for name, text in (ROW | {"INFO": "1"}).items()}
    path.write_bytes(path.read_bytes() + b"\t".join((cells | {"SNP": b"rs2"} | changes).values()) + b"\n")
    with suppress(InputError):
        run_export(path, kind, "out.tsv")
        assert len({len(line.split()) for line in Path("out.tsv").read_bytes().splitlines()}) == 1
