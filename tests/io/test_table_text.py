import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from survscan.io.text.table_text import Exponentials, TextColumn, format_rows, format_table


def written(column):
    return format_rows([column]).decode().splitlines()


def test_numbers_are_written_as_python_writes_them():
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-12, 12, 20_000)
    edges = [0, 1, 10, 1e5, 1e6, 999999.4, 999999.5, 1e-4, 9.999996e-5, 9.9999e-5, 0.5, 0.1015625, 5e-324, 1.7e308]
    values = np.concatenate([values, edges, 10.0 ** np.arange(-320, 308)])
    assert written(values) == [f"{value:.6g}" for value in values]


@given(st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False))
def test_any_number_keeps_six_digits(value):
    assert float(written(np.array([value]))[0]) == pytest.approx(value, rel=5.001e-6, abs=0)


def test_logarithms_beyond_a_double():
    powers = np.array([0, -1, -4, -5, -308, -400, math.log10(3.2) - 412, -1e-9, math.log10(1.5) - 123456])
    want = ["1", "0.1", "0.0001", "1e-05", "1e-308", "1e-400", "3.2e-412", "1", "1.5e-123456"]
    assert written(Exponentials(powers * math.log(10))) == want


def test_table_of_every_kind():
    whole, real = np.array([0, -12, 10**15 - 1]), np.array([np.nan, -0.0, np.inf])
    table = {
        "A": TextColumn.of(["é", "", "x y"]),
        "B": whole,
        "C": real,
        "D": TextColumn.of(["no", "yes"]).take([1, 1, 0]),
    }
    assert format_table(table).decode() == "A\tB\tC\tD\né\t0\tNA\tyes\n\t-12\t0\tyes\nx y\t999999999999999\tNA\tno\n"
