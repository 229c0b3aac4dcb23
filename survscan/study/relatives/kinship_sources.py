"""The relatedness of the people who are analysed, from the user's kinship files."""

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
from survscan.models.relatedness import Relatedness
from survscan.study.people.id_matching import ABSENT, has_pasted_ids, match_people
from survscan.study.relatives.kinship_values import correlations, differ, largest_of_each_pair, reaches
from survscan.study.relatives.pedigree import pedigree_kinship

log = logging.getLogger(__name__)

PEDIGREE = "fam"
_TWINS = 0.9  # a correlation that only identical twins, duplicates and inbred lines reach
_SIZE_CLASSES = (2, 3, 4, 5, 11, 101, 1001)


@dataclass(frozen=True)
class KinshipChoice:
    sources: tuple[str, ...]  # files, or "fam" for the pedigree
    scale: str | None = None  # "kinship" or "relatedness"
    min_kinship: float | None = None  # on the kinship scale


def load_relatedness(choice: KinshipChoice, genotyped: People, positions: Integers) -> Relatedness:
    """Among the genotyped people at these positions, in that order."""
    sources = dict.fromkeys(choice.sources)
    found = [_from_pedigree(choice, genotyped, positions)] if PEDIGREE in sources else []
    files = [_opened(Path(source), genotyped) for source in sources if source != PEDIGREE]
    read = [(file, correlations(file, choice.scale, choice.min_kinship)) for file in files]
    # KING's .kin0 may name only people who were left out since, while its .kin has the rest.
    others_match = bool(found) or not all(_all_strangers(file, genotyped) for file in files)
    found += [_aligned(file, pairs, genotyped, positions, others_match) for file, pairs in read]
    pairs, smallest = largest_of_each_pair(KinshipEntries.joined(found))
    if conflicts := np.count_nonzero(differ(pairs, smallest)):
        log.info("%s pairs differ between the sources of kinship, and take the larger value", f"{conflicts:,}")
    relatedness = Relatedness(len(positions), pairs.first, pairs.second, pairs.value)
    analysed = genotyped.take(positions)
    for file in files:
        _warn_of_half(file, files, relatedness, analysed)
    _describe(relatedness, analysed)
    return relatedness


def _from_pedigree(choice: KinshipChoice, genotyped: People, positions: Integers) -> KinshipEntries:
    if choice.scale not in (None, KINSHIP):
        raise UsageError(f"--kinship-scale {choice.scale} contradicts --kinship fam, which is on the kinship scale")
    if genotyped.source.suffix not in (".fam", ".psam"):
        raise UsageError(
            f"--kinship fam needs the pedigree of a .fam or .psam, and {genotyped.source} has none. "
            "Make a kinship file with survscan kinship --fam."
        )
    pedigree = pedigree_kinship(read_parents(genotyped.source), positions)
    kept = reaches(pedigree.kinship, choice.min_kinship or 0.0)
    first, second = pedigree.first[kept], pedigree.second[kept]
    value = pedigree.kinship[kept] / np.sqrt(pedigree.self_kinship[first] * pedigree.self_kinship[second])
    rule = (
        "no threshold" if choice.min_kinship is None else f"kinship of at least {choice.min_kinship:g} (--min-kinship)"
    )
    log.info("%s: pedigree, on the kinship scale (full siblings 0.25)", genotyped.source)
    log.info("%s: %s related pairs of people analysed, with %s", genotyped.source, f"{len(value):,}", rule)
    return KinshipEntries(first, second, np.minimum(value, 1.0), np.zeros_like(first))


def _opened(path: Path, genotyped: People) -> KinshipFile:
    file = open_kinship(path)
    if file.people.source != file.path:
        match_people(genotyped, file.people, quiet=True)  # the wrong IDs fail now, and not after a large matrix is read
    return file


def _all_strangers(file: KinshipFile, genotyped: People) -> bool:
    pasted = has_pasted_ids(genotyped, file.people) or has_pasted_ids(file.people, genotyped)
    return not pasted and set(file.people.iids).isdisjoint(genotyped.iids)


def _aligned(
    file: KinshipFile, pairs: KinshipEntries, genotyped: People, positions: Integers, others_match: bool
) -> KinshipEntries:
    """The pairs among the people analysed, by their places in `positions`."""
    if not len(file.people):
        return pairs
    _refuse_row_numbers(file, genotyped)
    try:
        rows = match_people(genotyped, file.people)
    except InputError as error:
        if file.lists_everyone or not _all_strangers(file, genotyped):
            raise
        if not others_match:
            raise InputError(f"{error} If nobody in the study has a relative in it, leave out --kinship.") from None
        log.warning("%s", error)
        return KinshipEntries.joined([])
    _count_unmatched(file, rows, genotyped, positions)
    listed = np.flatnonzero(rows[positions] != ABSENT)
    places = np.full(len(file.people), ABSENT)
    places[rows[positions[listed]]] = listed
    pairs = pairs._replace(first=places[pairs.first], second=places[pairs.second])
    pairs = pairs.take((pairs.first != ABSENT) & (pairs.second != ABSENT))
    log.info("%s: %s of its pairs are among the people analysed", file.path, f"{len(pairs.value):,}")
    return pairs


def _refuse_row_numbers(file: KinshipFile, genotyped: People) -> None:
    """A .grm.sp under another name looks like a list of IDs, and would match people who are numbered from 1."""
    iids = file.people.iids
    counted = not file.scale and "0" in iids and set(iids) == set(map(str, range(len(iids))))
    if counted and not file.lists_everyone and "0" not in genotyped.iids:
        raise InputError(
            f"{file.path}: its IDs run from 0 to {len(iids) - 1}, like the row numbers of a GCTA .grm.sp. "
            "Such a file must keep its ending, with its .grm.id beside it."
        )


def _count_unmatched(file: KinshipFile, rows: Integers, genotyped: People, positions: Integers) -> None:
    strangers = np.flatnonzero(np.bincount(rows[rows != ABSENT], minlength=len(file.people)) == 0)
    if len(strangers):
        shown = file.people.example_ids(strangers)
        log.info("%s people in %s match no genotyped person (%s)", f"{len(strangers):,}", file.people.source, shown)
    absent = positions[rows[positions] == ABSENT]
    if file.lists_everyone and len(absent):
        message = "%s people analysed are not in %s, which leaves them unrelated (%s)"
        log.warning(message, f"{len(absent):,}", file.people.source, genotyped.example_ids(absent))


def _warn_of_half(file: KinshipFile, files: list[KinshipFile], relatedness: Relatedness, analysed: People) -> None:
    """KING writes pairs within families to a .kin, and the others to a .kin0."""
    if file.only_pairs is None or any(
        other.only_pairs != file.only_pairs and other.scale == KINSHIP for other in files
    ):
        return
    if file.only_pairs == "within":
        partner = file.path.with_name("kin0".join(file.path.name.rsplit("kin", 1)))
        exists = partner != file.path and partner.exists()
        advice = f"Give --kinship {partner} too." if exists else "Any others are in KING's .kin0."
        log.log(logging.WARNING if exists else logging.INFO, "%s has only pairs within families. %s", file.path, advice)
    elif _families_lack_pairs(relatedness, analysed):
        log.warning(
            "%s has only pairs between families, and people who share a family ID are left unrelated. "
            "Give KING's .kin too, with a second --kinship.",
            file.path,
        )


def _families_lack_pairs(relatedness: Relatedness, analysed: People) -> bool:
    family = analysed.family_numbers
    if np.bincount(family).max() == 1:
        return False
    return not (family[relatedness.first] == family[relatedness.second]).any()


def _describe(relatedness: Relatedness, analysed: People) -> None:
    if not len(relatedness.correlation):
        log.warning("No two of the %s people analysed are related, by --kinship", f"{len(analysed):,}")
        return
    sizes = np.bincount(relatedness.family)
    log.info(
        "%s related pairs; %s people have no relative; %s families (%s); the largest has %s people (%s)",
        f"{len(relatedness.correlation):,}",
        f"{np.count_nonzero(sizes == 1):,}",
        f"{np.count_nonzero(sizes > 1):,}",
        _size_classes(sizes),
        f"{sizes.max():,}",
        analysed.example_ids(np.flatnonzero(relatedness.family == sizes.argmax())),
    )
    twins = np.flatnonzero(relatedness.correlation >= _TWINS)
    if len(twins):
        shown = analysed.example_ids([relatedness.first[twins[0]], relatedness.second[twins[0]]])
        log.info("%s pairs are identical twins or duplicates (the first is %s)", f"{len(twins):,}", shown)


def _size_classes(sizes: Integers) -> str:
    parts = []
    for low, high in pairwise((*_SIZE_CLASSES, np.inf)):
        if count := np.count_nonzero((sizes >= low) & (sizes < high)):
            span = f"{low}" if high == low + 1 else f"over {low - 1:,}" if high == np.inf else f"{low} to {high - 1:,}"
            parts.append(f"{count:,} of {span}")
    return ", ".join(parts)
