"""The list of people that comes beside a matrix."""

from pathlib import Path

from survscan.errors import InputError
from survscan.io.tables.people_ids import People
from survscan.io.tables.people_lists import read_people_list
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import has_data


def read_ids(matrix: Path, ending: str = ".id") -> People:
    """a.grm.bin, a.grm.sp and a.grm.gz all have theirs in a.grm.id."""
    path = matrix.with_name(matrix.name.removesuffix(".gz").removesuffix(".bin").removesuffix(".sp") + ending)
    path = next((found for found in (path, Path(f"{path}.gz")) if found.exists()), path)
    if not path.exists():
        raise InputError(f"{matrix}: its people must be listed in {path}, and there is no such file")
    people = read_people_list(path, None)
    if not len(people):
        raise InputError(f"{path}: the file lists no people")
    if len(set(people.keys(with_family=True))) < len(people):
        lines = [number for number, line in enumerate(read_lines(path), 1) if has_data(line)]
        people.refuse_repeats(lines[-len(people) :])
    return people


def misfit(matrix: Path, found: str, people: People) -> InputError:
    return InputError(
        f"{matrix}: {found}, which does not fit the {len(people):,} people in {people.source}. "
        "The file is cut short, or the two do not belong together."
    )
