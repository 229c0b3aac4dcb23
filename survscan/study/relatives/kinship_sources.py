"""The relatedness of the people who are analysed, from all the sources that `--kinship` names.

A source is a kinship file, or the pedigree in the genotypes' .fam. Each gives correlations between pairs of relatives,
0.5 for full siblings. A pair that is in several sources takes its largest value.
"""

import logging
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, UsageError
from survscan.io.genotypes.sample_files import read_parents
from survscan.io.kinship.kinship_file import KINSHIP, KinshipEntries, KinshipFile
from survscan.io.kinship.kinship_formats import open_kinship
from survscan.io.tables.people_ids import People
from survscan.io.text.memory_files import as_path
from survscan.models.relatedness import Relatedness
from survscan.study.people.id_matching import ABSENT, has_pasted_ids, match_people, unmatched_rows
from survscan.study.relatives.kinship_values import extremes_of_each_pair, reaches_threshold, read_correlations
from survscan.study.relatives.pedigree import pedigree_kinship

log = logging.getLogger(__name__)

PEDIGREE_SOURCE = "fam"  # the value of --kinship that stands for the pedigree in the .fam
_TWIN_CORRELATION = 0.9  # only identical twins, duplicates and inbred lines reach it
_FAMILY_SIZE_CLASSES = (2, 3, 4, 5, 11, 101, 1001)  # the least size of each class that the log counts


@dataclass(frozen=True)
class KinshipChoice:
    """The options that give the relatedness."""

    sources: tuple[Path | str, ...]  # files, or PEDIGREE_SOURCE
    scale: str | None = None  # "kinship" or "relatedness"; None to take it from each file
    min_kinship: float | None = None  # the least that counts as related, on the kinship scale; None for the default


def load_relatedness(choice: KinshipChoice, genotyped: People, positions: Integers) -> Relatedness:
    """The relatedness among the rows `positions` of `genotyped`, whom the result numbers from 0 in that order."""
    sources = dict.fromkeys(choice.sources)
    has_pedigree = PEDIGREE_SOURCE in sources
    pairs_by_source = [_pedigree_correlations(choice, genotyped, positions)] if has_pedigree else []
    paths = [as_path(source) for source in sources if source != PEDIGREE_SOURCE]
    files = [_open_and_check_ids(path, genotyped) for path in paths]
    pairs_by_file = [read_correlations(file, choice.scale, choice.min_kinship) for file in files]
    # KING's .kin0 may name only people who were left out since, while its .kin has the rest.
    some_source_matches = has_pedigree or not all(_names_nobody_genotyped(file, genotyped) for file in files)
    # The lists are emptied as they are used, since each may hold many millions of pairs.
    for file in files:
        pairs_by_source.append(
            _restrict_to_study(file, pairs_by_file.pop(0), genotyped, positions, some_source_matches)
        )
    pairs = KinshipEntries.joined(pairs_by_source)
    pairs_by_source.clear()

    extremes = extremes_of_each_pair(pairs)
    conflicts = np.count_nonzero(extremes.disagree)
    if conflicts:
        log.info("%s pairs differ between the sources of kinship, and take the larger value", f"{conflicts:,}")
    pairs = extremes.largest
    relatedness = Relatedness(people=len(positions), first=pairs.first, second=pairs.second, correlation=pairs.value)

    analysed = genotyped.take(positions)
    for file in files:
        _warn_of_missing_king_file(file, files, relatedness, analysed)
    _report_families(relatedness, analysed)
    return relatedness


def _pedigree_correlations(choice: KinshipChoice, genotyped: People, positions: Integers) -> KinshipEntries:
    if choice.scale not in (None, KINSHIP):
        raise UsageError(f"--kinship-scale {choice.scale} contradicts --kinship fam, which is on the kinship scale")
    if genotyped.source.suffix not in (".fam", ".psam"):
        raise UsageError(
            f"--kinship fam needs the pedigree of a .fam or .psam, and {genotyped.source} has none. "
            "Make a kinship file with survscan kinship --fam."
        )
    pedigree = pedigree_kinship(read_parents(genotyped.source), positions)
    related = reaches_threshold(pedigree.kinship, choice.min_kinship or 0.0)
    first = pedigree.first[related]
    second = pedigree.second[related]
    correlation = pedigree.kinship[related] / np.sqrt(pedigree.self_kinship[first] * pedigree.self_kinship[second])
    rule = "no threshold"
    if choice.min_kinship is not None:
        rule = f"kinship of at least {choice.min_kinship:g} (--min-kinship)"
    log.info("%s: pedigree, on the kinship scale (full siblings 0.25)", genotyped.source)
    log.info("%s: %s related pairs of people analysed, with %s", genotyped.source, f"{len(correlation):,}", rule)
    return KinshipEntries(first=first, second=second, value=np.minimum(correlation, 1.0), line=np.zeros_like(first))


def _open_and_check_ids(path: Path, genotyped: People) -> KinshipFile:
    """If the IDs have a file of their own, wrong ones fail here, and not after a large matrix is read."""
    file = open_kinship(path)
    if file.people.source != file.path:
        match_people(genotyped, file.people, quiet=True)
    return file


def _names_nobody_genotyped(file: KinshipFile, genotyped: People) -> bool:
    pasted = has_pasted_ids(genotyped, file.people) or has_pasted_ids(file.people, genotyped)
    return not pasted and set(file.people.iids).isdisjoint(genotyped.iids)


def _restrict_to_study(
    file: KinshipFile, pairs: KinshipEntries, genotyped: People, positions: Integers, some_source_matches: bool
) -> KinshipEntries:
    """The file's pairs among the people analysed, renumbered by their places in `positions`.

    A list of pairs that names no genotyped person is an error, unless `some_source_matches`.
    """
    if not len(file.people):
        return pairs
    _refuse_row_numbers(file, genotyped)
    try:
        rows = match_people(genotyped, file.people)
    except InputError as error:
        if file.lists_everyone or not _names_nobody_genotyped(file, genotyped):
            raise
        if not some_source_matches:
            raise InputError(f"{error} If nobody in the study has a relative in it, leave out --kinship.") from None
        log.warning("%s", error)
        return KinshipEntries.joined([])
    _report_unmatched(file, rows, genotyped, positions)

    in_file = np.flatnonzero(rows[positions] != ABSENT)
    study_index = np.full(len(file.people), ABSENT)
    study_index[rows[positions[in_file]]] = in_file
    pairs = pairs._replace(first=study_index[pairs.first], second=study_index[pairs.second])
    pairs = pairs.take((pairs.first != ABSENT) & (pairs.second != ABSENT))
    log.info("%s: %s of its pairs are among the people analysed", file.path, f"{len(pairs.value):,}")
    return pairs


def _refuse_row_numbers(file: KinshipFile, genotyped: People) -> None:
    """A .grm.sp under another name looks like a list of IDs, and would match people who are numbered from 1."""
    iids = file.people.iids
    counts_from_zero = not file.scale and "0" in iids and set(iids) == set(map(str, range(len(iids))))
    if counts_from_zero and not file.lists_everyone and "0" not in genotyped.iids:
        raise InputError(
            f"{file.path}: its IDs run from 0 to {len(iids) - 1}, like the row numbers of a GCTA .grm.sp. "
            "Such a file must keep its ending, with its .grm.id beside it."
        )


def _report_unmatched(file: KinshipFile, rows: Integers, genotyped: People, positions: Integers) -> None:
    """`rows` has the file's row for each genotyped person."""
    source = file.people.source
    ungenotyped = unmatched_rows(file.people, rows)
    if len(ungenotyped):
        ids = file.people.example_ids(ungenotyped)
        log.info("%s people in %s match no genotyped person (%s)", f"{len(ungenotyped):,}", source, ids)
    absent = positions[rows[positions] == ABSENT]
    if file.lists_everyone and len(absent):
        ids = genotyped.example_ids(absent)
        log.warning(
            "%s people analysed are not in %s, which leaves them unrelated (%s)", f"{len(absent):,}", source, ids
        )


def _warn_of_missing_king_file(
    file: KinshipFile, files: list[KinshipFile], relatedness: Relatedness, analysed: People
) -> None:
    """KING writes pairs within families to a .kin and the others to a .kin0, and a user may give only one of them."""
    if file.only_pairs is None:
        return
    if any(other.only_pairs != file.only_pairs and other.scale == KINSHIP for other in files):
        return
    if file.only_pairs == "within":
        kin0 = file.path.with_name("kin0".join(file.path.name.rsplit("kin", 1)))
        if kin0 != file.path and kin0.exists():
            log.warning("%s has only pairs within families. Give --kinship %s too.", file.path, kin0)
        else:
            log.info("%s has only pairs within families. Any others are in KING's .kin0.", file.path)
    elif _families_lack_pairs(relatedness, analysed):
        log.warning(
            "%s has only pairs between families, and people who share a family ID are left unrelated. "
            "Give KING's .kin too, with a second --kinship.",
            file.path,
        )


def _families_lack_pairs(relatedness: Relatedness, analysed: People) -> bool:
    """Whether some people share a family ID, and yet no two who share one are related."""
    family = analysed.family_numbers
    if np.bincount(family).max() == 1:
        return False
    return not (family[relatedness.first] == family[relatedness.second]).any()


def _report_families(relatedness: Relatedness, analysed: People) -> None:
    if not len(relatedness.correlation):
        log.warning("No two of the %s people analysed are related, by --kinship", f"{len(analysed):,}")
        return
    sizes = np.bincount(relatedness.family)
    log.info(
        "%s related pairs; %s people have no relative; %s families (%s); the largest has %s people (%s)",
        f"{len(relatedness.correlation):,}",
        f"{np.count_nonzero(sizes == 1):,}",
        f"{np.count_nonzero(sizes > 1):,}",
        _describe_family_sizes(sizes),
        f"{sizes.max():,}",
        analysed.example_ids(np.flatnonzero(relatedness.family == sizes.argmax())),
    )
    twins = np.flatnonzero(relatedness.correlation >= _TWIN_CORRELATION)
    if len(twins):
        ids = analysed.example_ids([relatedness.first[twins[0]], relatedness.second[twins[0]]])
        log.info("%s pairs are identical twins or duplicates (the first is %s)", f"{len(twins):,}", ids)


def _describe_family_sizes(sizes: Integers) -> str:
    """The number of families in each class of size, such as "12 of 2, 3 of 5 to 10"."""
    parts = []
    for low, high in pairwise((*_FAMILY_SIZE_CLASSES, np.inf)):
        count = np.count_nonzero((sizes >= low) & (sizes < high))
        if not count:
            continue
        if high == low + 1:
            span = f"{low}"
        elif high == np.inf:
            span = f"over {low - 1:,}"
        else:
            span = f"{low} to {high - 1:,}"
        parts.append(f"{count:,} of {span}")
    return ", ".join(parts)
