"""Who the people of a BGEN are: from Oxford's .sample file, or from the IDs inside."""

from pathlib import Path

import numpy as np

from survscan.errors import InputError, quoted
from survscan.io.genotypes.sample_files import SEXES
from survscan.io.tables.people_ids import People
from survscan.io.text.lines import read_lines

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
    for own in (people.iids, people.pasted().iids):
        if own != names and set(own) == set(names):
            row = next(k for k, (a, b) in enumerate(zip(own, names, strict=True)) if a != b)
            raise InputError(
                f"{people.source}: person {row + 1} is {quoted(own[row])} here, and {quoted(names[row])} in {path}. "
                "A .sample must have the BGEN's order. Leave out --sample to use the IDs in the BGEN."
            )
