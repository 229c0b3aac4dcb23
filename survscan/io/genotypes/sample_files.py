"""PLINK's lists of people: the .fam, and the .psam that names its columns.

Who the people of a BGEN are: from Oxford's .sample file, or from the IDs inside.
"""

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


_TYPES = {"0", "D", "C", "P", "B"}


def read_sample(path: Path) -> People:
    """A line of names, a line of their types, and the people. ID_1 is the FID if ID_2 follows it."""
    lines = ((number, line.split()) for number, line in enumerate(read_lines(path), 1) if line.strip())
    (_, names), (number, types) = next(lines, (1, [])), next(lines, (2, []))
    if types[:1] != ["0"] or not _TYPES.issuperset(types):
        raise InputError(
            f"{path}, line {number}: a .sample has the columns' types here, such as '0 0 0 D', "
            f"and this has {quoted(' '.join(types))}"
        )
    names = [name.lower() for name in names]
    iid, sex = int(names[1:2] in (["id_2"], ["id2"], ["iid"])), names.index("sex") if "sex" in names else None
    fids, iids, sexes, numbers = [], [], [], []
    for number, fields in lines:
        if len(fields) < len(names):
            raise InputError(f"{path}, line {number}: {len(fields)} fields, where the header has {len(names)}")
        fids.append(fields[0] if iid else "0")
        iids.append(fields[iid])
        sexes.append(0 if sex is None else SEXES.get(fields[sex].lower(), 0))
        numbers.append(number)
    people = People(path, fids, iids, np.array(sexes, np.int64))
    people.refuse_repeats(numbers)
    return people


def embedded_people(path: Path, names: list[str]) -> People:
    """Those of a genotype file that has one ID a person."""
    if not names:
        raise InputError(f"{path}: the file has no people")
    seen: dict[str, int] = {}
    for number, name in enumerate(names, 1):
        if seen.setdefault(name, number) != number:
            raise InputError(f"{path}: people {seen[name]} and {number} both have the ID {quoted(name)}")
    return People(path, ["0"] * len(names), names)


def refuse_other_order(people: People, path: Path, names: list[str]) -> None:
    """A .sample may rename a BGEN's people. If it has the same names in another order, it has been sorted."""
    for own in (people.iids, people.with_pasted_ids().iids):
        if own != names and set(own) == set(names):
            row = next(k for k, (a, b) in enumerate(zip(own, names, strict=True)) if a != b)
            raise InputError(
                f"{people.source}: person {row + 1} is {quoted(own[row])} here, and {quoted(names[row])} in {path}. "
                "A .sample must have the BGEN's order. Leave out --sample to use the IDs in the BGEN."
            )
