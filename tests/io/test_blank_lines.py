"""Lines that have no fields."""

from pathlib import Path

import pytest

from survscan.errors import InputError
from survscan.io.kinship.kinship_formats import open_kinship
from survscan.io.sets.set_formats import read_sets
from survscan.io.tables.incidence import read_incidence
from survscan.io.tables.people_lists import read_people_list

FILE = Path("lines.txt")
BANDS, MATRIX = ["0 40 0.1", "40 90 0.2"], ["a b c", "a 1 0.5 0", "b 0.5 1 0", "c 0 0 1"]


def rates():
    return [band.rate for band in read_incidence(FILE)]


def kinships():
    return [row.value.tolist() for row in open_kinship(FILE).entries]


def people():
    return read_people_list(FILE, None).iids


def sets():
    return read_sets(FILE, None).sets


def result(read, lines):
    FILE.write_text("\n".join(lines) + "\n", "utf-8")
    return read()


@pytest.mark.parametrize("space", ["\f", "\u3000", "\u2003,"])
@pytest.mark.parametrize(
    ("read", "lines"), [(rates, BANDS), (kinships, MATRIX), (people, ["a", "b"]), (sets, ["A rs1", "A rs2"])]
)
def test_any_white_space_is_blank(read, lines, space):
    for k in range(len(lines) + 1):
        assert result(read, [*lines[:k], space, *lines[k:]]) == result(read, lines)


def test_an_escaped_quotation_mark_alone():
    assert result(rates, ['\\"', *BANDS]) == [0.1, 0.2]
    with pytest.raises(InputError, match=FILE.name):
        result(kinships, [*MATRIX, '\\"'])
