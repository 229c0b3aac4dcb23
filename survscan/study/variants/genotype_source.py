"""From the genotype options to an open file, and from its dosages to hard calls where a test needs them."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from survscan.errors import UsageError, quoted
from survscan.genotypes.dosages import HARD_CALL_THRESHOLD
from survscan.io.genotypes.chromosomes import HUMAN, Karyotype
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.genotypes.pgen_header import pgen_has_dosages
from survscan.io.genotypes.plink1 import PlinkFileset
from survscan.io.genotypes.sample_files import PeopleReader, read_fam, read_sample
from survscan.io.tables.people_ids import People
from survscan.io.text.lines import report_read_errors
from survscan.study.variants.filters import VariantFilters
from survscan.study.variants.joined_filesets import JoinedFilesets

log = logging.getLogger(__name__)

_MOST_FILESETS = 400  # each holds two files open, and a process is commonly allowed 1,024
# Of the genotypes, the variants and the people. The other options name one file in full.
_SUFFIXES = {"--bfile": (".bed", ".bim", ".fam"), "--pfile": (".pgen", ".pvar", ".psam")}


@dataclass(frozen=True)
class GenotypeSource:
    option: str
    pattern: str
    karyotype: Karyotype = HUMAN
    sample: str | None = None
    ref_last: bool = False
    dosage: str | None = None
    hard_call_threshold: float | None = None

    @cached_property
    def names(self) -> list[str]:
        """Of the files, or the filesets' prefixes."""
        return _expand(self.option, self.pattern)

    @cached_property
    def has_dosages(self) -> bool:
        """Known before the files are opened, since it decides a table's columns."""
        if self.option == "--pfile":
            return any(pgen_has_dosages(Path(f"{name}.pgen")) for name in self.names)
        return self.option == "--bgen" or self.dosage is not None

    @property
    def pedigree_path(self) -> Path:
        if self.option not in _SUFFIXES:
            raise UsageError(f"a pedigree is in a .fam or a .psam, and {self.option} has none. Give it with --fam.")
        return Path(self.names[0] + _SUFFIXES[self.option][2])

    def open(self) -> GenotypeFile:
        with _needing_extra(self.option):
            files = list(self._files())
        genotypes = files[0]
        if len(files) > 1:
            log.info("%s filesets, from %s to %s", len(files), self.names[0], self.names[-1])
            suffix = _SUFFIXES[self.option][1] if self.option in _SUFFIXES else ""
            genotypes = JoinedFilesets(Path(_prefix(self.option, self.pattern) + suffix), files)
        if self.hard_call_threshold is None:
            return genotypes
        _need_dosages(genotypes, "--hard-call-threshold")
        return _hardened(genotypes, self.hard_call_threshold, "By --hard-call-threshold")

    def _files(self) -> Iterator[GenotypeFile]:
        names, karyotype = self.names, self.karyotype
        if self.option == "--bfile":
            people = _people_reader(read_fam)
            return (PlinkFileset(name, karyotype, people) for name in names)
        if self.option == "--pfile":
            from survscan.io.genotypes.pgen import PgenFileset

            people = _people_reader(read_fam)
            return (PgenFileset(name, self.has_dosages, karyotype, people) for name in names)
        if self.option == "--vcf":
            from survscan.io.genotypes.vcf import VcfFile

            return (VcfFile(Path(name), self.dosage, karyotype) for name in names)
        from survscan.io.genotypes.bgen import BgenFile

        described = zip(names, self._samples(), strict=True)
        return (BgenFile(Path(name), own, self.ref_last, karyotype) for name, own in described)

    def _samples(self) -> list[People | None]:
        """One file may serve for every BGEN."""
        paths = [] if self.sample is None else [Path(name) for name in _expand("--sample", self.sample)]
        if len(paths) <= 1:
            return [read_sample(paths[0]) if paths else None] * len(self.names)
        if len(paths) != len(self.names):
            raise UsageError(f"--sample names {len(paths)} files, and --bgen {len(self.names)}")
        return list(map(_people_reader(read_sample), paths))


def prepare_genotypes_for_tests(
    genotypes: GenotypeFile, filters: VariantFilters, hard_calls_for: str | None
) -> GenotypeFile:
    """`hard_calls_for` is the command or option that cannot use dosages, if there is one."""
    if filters.min_info:
        _need_dosages(genotypes, "--min-info")
    if not genotypes.has_dosages or genotypes.hard_call_threshold is not None:
        return genotypes
    if hard_calls_for:
        return _hardened(genotypes, HARD_CALL_THRESHOLD, f"Since {hard_calls_for} needs them")
    if filters.hwe:
        log.info("--hwe counts the dosages within %g of 0, 1 or 2 as calls", HARD_CALL_THRESHOLD)
    return genotypes


def _hardened(genotypes: GenotypeFile, threshold: float, why: str) -> GenotypeFile:
    log.info("%s, dosages become hard calls: the nearest within %g, and else a missing call", why, threshold)
    return genotypes.with_hard_calls(threshold)


def _need_dosages(genotypes: GenotypeFile, option: str) -> None:
    if not genotypes.has_dosages:
        raise UsageError(
            f"{option} needs dosages, and the genotypes of {genotypes.variants_path} are read as hard calls. "
            "Dosages come from --bgen, from a --pfile that has them, or from --vcf with --dosage."
        )


def _prefix(option: str, given: str) -> str:
    """A user may name one of a fileset's three files."""
    suffixes = _SUFFIXES.get(option)
    named = suffixes and given.endswith(suffixes) and not Path(given + suffixes[0]).exists()
    return given.rpartition(".")[0] if named else given


def _expand(option: str, pattern: str) -> list[str]:
    """Braces expand as in bash, unless a file has them in its name."""
    if "{" not in pattern or Path(_prefix(option, pattern) + _SUFFIXES.get(option, [""])[0]).exists():
        return [_prefix(option, pattern)]
    import bracex

    try:
        names = [_prefix(option, name) for name in bracex.expand(pattern, keep_escapes=True, limit=_MOST_FILESETS)]
    except bracex.ExpansionLimitException:
        raise UsageError(f"{option} {quoted(pattern)} names over {_MOST_FILESETS} filesets") from None
    for name, times in Counter(names).most_common(1):
        if times > 1:
            raise UsageError(f"{option} {quoted(pattern)} names {name} {times} times")
    return names or [pattern]


def _people_reader(parse: PeopleReader) -> PeopleReader:
    """Chromosomes mostly have copies of one list, and comparing them is far quicker than parsing."""
    known: list[People] = []

    def read(path: Path) -> People:
        if known and _content(path) == _content(known[0].source):
            return replace(known[0], source=path)
        known.append(parse(path))
        return known[-1]

    return read


def _content(path: Path) -> bytes:
    with report_read_errors(path):
        return path.read_bytes()


@contextmanager
def _needing_extra(option: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise UsageError(
            f"{option} needs the package {error.name}. Install it with: pip install 'survscan[formats]'"
        ) from None
