"""Reading who the people of a genotype file are.

They come from PLINK's .fam or .psam, from Oxford's .sample beside a BGEN, or from the IDs inside a BGEN or a VCF.
Lines are split at white space alone, as PLINK does, and not by `table_layout`: a comma or a quotation mark is part of
an ID here.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.errors import InputError, examples, quoted
from survscan.genotypes.ploidy import Sex
from survscan.io.tables.people_ids import People
from survscan.io.text.lines import read_lines

log = logging.getLogger(__name__)

PeopleReader = Callable[[Path], People]

# Any other word means that the sex is unknown. pandas writes 1.0 for 1 if some value is missing.
SEX_CODES = {
    **dict.fromkeys(("1", "1.0", "m", "male"), Sex.MALE.value),
    **dict.fromkeys(("2", "2.0", "f", "female"), Sex.FEMALE.value),
}
_UNKNOWN_SEX = Sex.UNKNOWN.value
_USED_COLUMNS = ("FID", "IID", "PAT", "MAT", "SEX")  # in the order of a .fam
_FAM_WIDTH = 6  # those and a phenotype, which a file may lack
_ABSENT_COLUMN = -1  # the index of a "0" that is appended to each row, to stand for any column that a .psam lacks
_SAMPLE_COLUMN_TYPES = {"0", "D", "C", "P", "B"}  # the codes on the second line of a .sample


# PLINK's .fam and .psam


@dataclass(frozen=True)
class Parents:
    """The pedigree as a .fam or a .psam writes it. Each list has one value for each of `people`.

    Attributes:
        people: Everyone in the file.
        fathers: The IID of each one's father, which need not be that of anyone in the file.
        mothers: Likewise for the mother.
        lines: The number of each one's line, for messages.
    """

    people: People
    fathers: list[str]
    mothers: list[str]
    lines: list[int]


def read_fam(path: Path) -> People:
    """The people of a .fam, or of a .psam if the path ends so."""
    return _read_plink_people(path, with_parents=False).people


def read_parents(path: Path) -> Parents:
    """The people of a .fam or a .psam, with their fathers and mothers."""
    return _read_plink_people(path, with_parents=True)


def _read_plink_people(path: Path, with_parents: bool) -> Parents:
    """Without `with_parents`, the lists of fathers and mothers are left empty, since a scan does not need them."""
    is_psam = path.suffix == ".psam"
    header_prefix = "#" if is_psam else "#FID"
    # The columns are those of a .fam, unless the header of a .psam names others.
    width = _FAM_WIDTH
    width_source = "a .psam with no line that starts #FID or #IID" if is_psam else "a .fam"
    fid_column, iid_column, father_column, mother_column, sex_column = range(len(_USED_COLUMNS))
    sid_column = None
    has_header = False
    lacks_phenotypes = False

    fids: list[str] = []
    iids: list[str] = []
    fathers: list[str] = []
    mothers: list[str] = []
    sids: list[str] = []
    sex_words: list[str] = []
    line_numbers: list[int] = []
    for number, line in enumerate(read_lines(path), 1):
        fields = line.split()
        if not fields:
            continue
        if not iids and fields[0].startswith(header_prefix):
            if is_psam and fields[0] in ("#FID", "#IID"):
                names = [fields[0].removeprefix("#"), *fields[1:]]
                fid_column, iid_column, father_column, mother_column, sex_column = _psam_columns(
                    path, names, with_parents
                )
                sid_column = names.index("SID") if "SID" in names else None
                has_header = True
                width = len(names)
                width_source = "the header"
            continue
        if not iids and not has_header and len(fields) == len(_USED_COLUMNS):
            lacks_phenotypes = True
            width = len(fields)
            width_source = f"line {number}"
        if len(fields) < width or (lacks_phenotypes and len(fields) > width):
            raise InputError(
                f"{path}, line {number}: {len(fields)} fields, where {width_source} has {width}: {quoted(line)}"
            )
        fields.append("0")  # for `_ABSENT_COLUMN`
        fids.append(fields[fid_column])
        iids.append(fields[iid_column])
        sex_words.append(fields[sex_column])
        line_numbers.append(number)
        if sid_column is not None:
            sids.append(fields[sid_column])
        if with_parents:
            fathers.append(fields[father_column])
            mothers.append(fields[mother_column])
    if not iids:
        raise InputError(f"{path}: the file lists no people")
    # A scan reads the file again for its pedigree, and need not be warned twice.
    if lacks_phenotypes and not is_psam and not with_parents:
        log.warning(
            "%s has five columns, which are read as FID, IID, father, mother and sex. Add any that it lacks.", path
        )
    if sids:
        iids = _name_further_samples(path, fids, iids, sids, warn=not with_parents)

    sex_of = {word: SEX_CODES.get(word.lower(), _UNKNOWN_SEX) for word in set(sex_words)}
    people = People(path, fids, iids, sex=np.fromiter(map(sex_of.__getitem__, sex_words), np.int64))
    people.refuse_repeats(line_numbers)
    return Parents(people=people, fathers=fathers, mothers=mothers, lines=line_numbers)


def _name_further_samples(path: Path, fids: list[str], iids: list[str], sids: list[str], warn: bool) -> list[str]:
    """The IIDs of a .psam that tells a person's samples apart by SID. All but the first of them become IID_SID."""
    first_sids: dict[tuple[str, str], str] = {}
    names = []
    for fid, iid, sid in zip(fids, iids, sids, strict=True):
        is_first = first_sids.setdefault((fid, iid), sid) == sid
        names.append(iid if is_first else f"{iid}_{sid}")
    renamed = [name for name, iid in zip(names, iids, strict=True) if name != iid]
    if renamed and warn:
        log.warning(
            "%s: %s samples are of people who are listed earlier, and are named IID_SID (%s). "
            "To analyse one in place of the person's first, give it that ID in the phenotypes.",
            path,
            f"{len(renamed):,}",
            examples(renamed, 3),
        )
    return names


def _psam_columns(path: Path, names: list[str], with_parents: bool) -> list[int]:
    """Where the header of a .psam has each of `_USED_COLUMNS`."""
    if "IID" not in names:
        raise InputError(f"{path}: the header has no column IID")
    if with_parents:
        for name in ("PAT", "MAT"):
            if name not in names:
                raise InputError(f"{path}: the header has no column {name} for the pedigree")
    return [names.index(name) if name in names else _ABSENT_COLUMN for name in _USED_COLUMNS]


# Oxford's .sample, and the IDs inside a genotype file


def read_sample(path: Path) -> People:
    """The people of a .sample, which has a line of the columns' names, a line of their types, and then the people.

    The first column is the FID if ID_2 follows it, and is otherwise the IID.
    """
    rows = ((number, line.split()) for number, line in enumerate(read_lines(path), 1) if line.strip())
    _, headings = next(rows, (1, []))
    types_line, types = next(rows, (2, []))
    if types[:1] != ["0"] or not _SAMPLE_COLUMN_TYPES.issuperset(types):
        raise InputError(
            f"{path}, line {types_line}: a .sample has the columns' types here, such as '0 0 0 D', "
            f"and this has {quoted(' '.join(types))}"
        )
    names = [heading.lower() for heading in headings]
    has_fids = len(names) > 1 and names[1] in ("id_2", "id2", "iid")
    iid_column = 1 if has_fids else 0
    sex_column = names.index("sex") if "sex" in names else None

    fids: list[str] = []
    iids: list[str] = []
    sexes: list[int] = []
    line_numbers: list[int] = []
    for number, fields in rows:
        if len(fields) < len(names):
            raise InputError(f"{path}, line {number}: {len(fields)} fields, where the header has {len(names)}")
        fids.append(fields[0] if has_fids else "0")
        iids.append(fields[iid_column])
        sexes.append(_UNKNOWN_SEX if sex_column is None else SEX_CODES.get(fields[sex_column].lower(), _UNKNOWN_SEX))
        line_numbers.append(number)
    people = People(path, fids, iids, sex=np.array(sexes, np.int64))
    people.refuse_repeats(line_numbers)
    return people


def embedded_people(path: Path, names: list[str]) -> People:
    """The people of a BGEN or a VCF, from the one ID that it holds for each. Their FID is 0."""
    if not names:
        raise InputError(f"{path}: the file has no people")
    first_numbers: dict[str, int] = {}
    for number, name in enumerate(names, 1):
        first_number = first_numbers.setdefault(name, number)
        if first_number != number:
            raise InputError(f"{path}: people {first_number} and {number} both have the ID {quoted(name)}")
    return People(path, fids=["0"] * len(names), iids=names)


def refuse_reordered_sample(people: People, bgen_path: Path, bgen_ids: list[str]) -> None:
    """Raise `InputError` if a .sample has the BGEN's own IDs in another order.

    A .sample may rename the people, but one with the same IDs in another order has been sorted by mistake.
    """
    for sample_ids in (people.iids, people.with_pasted_ids().iids):
        if sample_ids != bgen_ids and set(sample_ids) == set(bgen_ids):
            row = next(k for k, sample_id in enumerate(sample_ids) if sample_id != bgen_ids[k])
            raise InputError(
                f"{people.source}: person {row + 1} is {quoted(sample_ids[row])} here, "
                f"and {quoted(bgen_ids[row])} in {bgen_path}. "
                "A .sample must have the BGEN's order. Leave out --sample to use the IDs in the BGEN."
            )
