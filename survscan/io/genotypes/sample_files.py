"""PLINK's lists of people: the .fam, and the .psam that names its columns."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.errors import InputError, quoted
from survscan.genotypes.ploidy import Sex
from survscan.io.tables.people_ids import People
from survscan.io.text.lines import read_lines

PeopleReader = Callable[[Path], People]

SEXES = {
    **dict.fromkeys(("1", "1.0", "m", "male"), Sex.MALE.value),  # pandas writes 1.0 if a value is missing
    **dict.fromkeys(("2", "2.0", "f", "female"), Sex.FEMALE.value),
}
_FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]


@dataclass(frozen=True)
class Parents:
    """Fathers and mothers as they are written, and each person's line."""

    people: People
    fathers: list[str]
    mothers: list[str]
    lines: list[int]


def read_fam(path: Path) -> People:
    return _read_people(path, None)[0]


def read_parents(path: Path) -> Parents:
    parents: list[str] = []
    people, lines = _read_people(path, parents)
    return Parents(people, parents[0::2], parents[1::2], lines)


def _read_people(path: Path, parents: list[str] | None) -> tuple[People, list[int]]:
    """The people and their lines. Each one's father and mother are added to `parents`, which a scan does without."""
    fids: list[str] = []
    iids: list[str] = []
    numbers, sexes, is_psam = [], [], path.suffix == ".psam"
    names, (fid, iid, father, mother, sex) = _FAM_COLUMNS, range(5)
    for number, line in enumerate(read_lines(path), 1):
        fields = line.split()
        if not fields or (not iids and fields[0].startswith("#" if is_psam else "#FID")):
            if is_psam and fields[:1] in (["#FID"], ["#IID"]):
                names = [fields[0][1:], *fields[1:]]
                fid, iid, father, mother, sex = _find_columns(path, names, parents is not None)
            continue
        if len(fields) < len(names):
            unnamed = "a .psam with no line that starts #FID or #IID" if is_psam else "a .fam"
            expected = unnamed if names is _FAM_COLUMNS else "the header"
            raise InputError(
                f"{path}, line {number}: {len(fields)} fields, where {expected} has {len(names)}: {quoted(line)}"
            )
        fields.append("0")  # for the columns that it lacks
        fids.append(fields[fid])
        iids.append(fields[iid])
        numbers.append(number)
        sexes.append(fields[sex])
        if parents is not None:
            parents += fields[father], fields[mother]
    if not iids:
        raise InputError(f"{path}: the file lists no people")
    codes = {word: SEXES.get(word.lower(), 0) for word in set(sexes)}
    people = People(path, fids, iids, np.fromiter(map(codes.__getitem__, sexes), np.int64))
    people.refuse_repeats(numbers)
    return people, numbers


def _find_columns(path: Path, names: list[str], with_parents: bool) -> list[int]:
    for name in ("IID", "PAT", "MAT") if with_parents else ("IID",):
        if name not in names:
            raise InputError(f"{path}: the header has no column {name}{' for the pedigree' * (name != 'IID')}")
    return [names.index(name) if name in names else -1 for name in _FAM_COLUMNS[:5]]
