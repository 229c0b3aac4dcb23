"""Opening the genotype files that the options name, and turning dosages into hard calls where a test needs them.

A fileset is PLINK's three files with one prefix, or one BGEN or VCF file. A pattern with braces, such as chr{1..22},
names several filesets, which are read as one.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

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

_MAX_FILESETS = 400  # each holds two files open, and a process is commonly allowed 1,024


class _FilesetSuffixes(NamedTuple):
    genotypes: str
    variants: str
    people: str


# The options that give a prefix. The others name one file in full.
_PLINK_SUFFIXES = {
    "--bfile": _FilesetSuffixes(".bed", ".bim", ".fam"),
    "--pfile": _FilesetSuffixes(".pgen", ".pvar", ".psam"),
}


@dataclass(frozen=True)
class GenotypeSource:
    """Where the genotypes are, and how to read them."""

    option: str  # --bfile, --pfile, --bgen or --vcf
    pattern: str  # that option's value
    karyotype: Karyotype = HUMAN
    sample: str | None = None  # for BGEN, the pattern of the .sample files
    bgi: str | None = None  # for BGEN, the pattern of the indexes, if they are not beside the files
    ref_last: bool = False  # for BGEN, whether the reference allele is the last
    dosage: str | None = None  # for VCF, the field that holds dosages; None reads the calls
    hard_call_threshold: float | None = None  # a dosage this near to 0, 1 or 2 becomes a call; None keeps dosages

    @cached_property
    def fileset_names(self) -> list[str]:
        """The files' names, or for PLINK the filesets' prefixes."""
        return _expand_braces(self.option, self.pattern)

    @cached_property
    def has_dosages(self) -> bool:
        """Whether the files are read as dosages. This decides a table's columns, so it does not need `open`."""
        if self.option == "--pfile":
            return any(pgen_has_dosages(Path(f"{name}.pgen")) for name in self.fileset_names)
        return self.option == "--bgen" or self.dosage is not None

    @property
    def pedigree_path(self) -> Path:
        """The first fileset's .fam or .psam."""
        if self.option not in _PLINK_SUFFIXES:
            raise UsageError(f"a pedigree is in a .fam or a .psam, and {self.option} has none. Give it with --fam.")
        return Path(self.fileset_names[0] + _PLINK_SUFFIXES[self.option].people)

    def open(self) -> GenotypeFile:
        """Open and check every fileset, and join them if there are several."""
        with _explain_missing_package(self.option):
            files = self._open_filesets()
        genotypes = files[0]
        if len(files) > 1:
            log.info("%s filesets, from %s to %s", len(files), self.fileset_names[0], self.fileset_names[-1])
            suffix = _PLINK_SUFFIXES[self.option].variants if self.option in _PLINK_SUFFIXES else ""
            genotypes = JoinedFilesets(Path(_strip_plink_suffix(self.option, self.pattern) + suffix), files)
        if self.hard_call_threshold is None:
            return genotypes
        _require_dosages(genotypes, "--hard-call-threshold")
        return _use_hard_calls(genotypes, self.hard_call_threshold, "By --hard-call-threshold")

    def _open_filesets(self) -> list[GenotypeFile]:
        """The readers that need optional packages are imported only here."""
        names = self.fileset_names
        if self.option == "--bfile":
            read_people = _reusing_first_list(read_fam)
            return [PlinkFileset(name, self.karyotype, read_people) for name in names]
        if self.option == "--pfile":
            from survscan.io.genotypes.pgen import PgenFileset

            read_people = _reusing_first_list(read_fam)
            return [PgenFileset(name, self.has_dosages, self.karyotype, read_people) for name in names]
        if self.option == "--vcf":
            from survscan.io.genotypes.vcf import VcfFile

            return [VcfFile(Path(name), self.dosage, self.karyotype) for name in names]
        from survscan.io.genotypes.bgen import BgenFile

        return [
            BgenFile(Path(name), people, self.ref_last, self.karyotype, index_path)
            for name, index_path, people in zip(names, self._index_paths(), self._read_sample_files(), strict=True)
        ]

    def _index_paths(self) -> list[Path | None]:
        """The index of each BGEN file, or None without `--bgi`."""
        filesets = len(self.fileset_names)
        if self.bgi is None:
            return [None] * filesets
        names = _expand_braces("--bgi", self.bgi)
        if len(names) != filesets:
            raise UsageError(f"each BGEN has an index of its own, but --bgi names {len(names)} and --bgen {filesets}")
        return [Path(name) for name in names]

    def _read_sample_files(self) -> list[People | None]:
        """The people of each BGEN file, or None without `--sample`. One .sample file may serve for all."""
        filesets = len(self.fileset_names)
        if self.sample is None:
            return [None] * filesets
        paths = [Path(name) for name in _expand_braces("--sample", self.sample)]
        if len(paths) == 1:
            return [read_sample(paths[0])] * filesets
        if len(paths) != filesets:
            raise UsageError(f"--sample names {len(paths)} files, and --bgen {filesets}")
        read_people = _reusing_first_list(read_sample)
        return [read_people(path) for path in paths]


def prepare_genotypes_for_tests(
    genotypes: GenotypeFile, filters: VariantFilters, hard_calls_for: str | None
) -> GenotypeFile:
    """Check that the file suits the filters, and have its dosages read as hard calls if the tests need that.

    `hard_calls_for` is the command or option that cannot use dosages, if there is one.
    """
    if filters.min_info:
        _require_dosages(genotypes, "--min-info")
    if not genotypes.has_dosages or genotypes.hard_call_threshold is not None:
        return genotypes
    if hard_calls_for:
        return _use_hard_calls(genotypes, HARD_CALL_THRESHOLD, f"Since {hard_calls_for} needs them")
    if filters.hwe:
        log.info("--hwe counts the dosages within %g of 0, 1 or 2 as calls", HARD_CALL_THRESHOLD)
    return genotypes


def _use_hard_calls(genotypes: GenotypeFile, threshold: float, reason: str) -> GenotypeFile:
    log.info("%s, dosages become hard calls: the nearest within %g, and else a missing call", reason, threshold)
    return genotypes.with_hard_calls(threshold)


def _require_dosages(genotypes: GenotypeFile, option: str) -> None:
    if not genotypes.has_dosages:
        raise UsageError(
            f"{option} needs dosages, and the genotypes of {genotypes.variants_path} are read as hard calls. "
            "Dosages come from --bgen, from a --pfile that has them, or from --vcf with --dosage."
        )


def _strip_plink_suffix(option: str, name: str) -> str:
    """A user may name one of a fileset's three files in place of its prefix."""
    suffixes = _PLINK_SUFFIXES.get(option)
    if suffixes and name.endswith(suffixes) and not Path(name + suffixes.genotypes).exists():
        return name.rpartition(".")[0]
    return name


def _expand_braces(option: str, pattern: str) -> list[str]:
    """The names in a pattern, of which there is at least one. Braces expand as in bash, unless a file has them."""
    literal_name = _strip_plink_suffix(option, pattern)
    suffix = _PLINK_SUFFIXES[option].genotypes if option in _PLINK_SUFFIXES else ""
    if "{" not in pattern or Path(literal_name + suffix).exists():
        return [literal_name]
    import bracex

    try:
        expanded = bracex.expand(pattern, keep_escapes=True, limit=_MAX_FILESETS)
    except bracex.ExpansionLimitException:
        raise UsageError(f"{option} {quoted(pattern)} names over {_MAX_FILESETS} filesets") from None
    names = [_strip_plink_suffix(option, name) for name in expanded]
    if not names:
        return [pattern]
    commonest, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise UsageError(f"{option} {quoted(pattern)} names {commonest} {times} times")
    return names


def _reusing_first_list(parse: PeopleReader) -> PeopleReader:
    """A reader of people that does not parse a file whose bytes are those of the first file that it read.

    Chromosomes mostly have copies of one list, and comparing them is far quicker than parsing.
    """
    first: People | None = None

    def read(path: Path) -> People:
        nonlocal first
        if first is None:
            first = parse(path)
            return first
        if _read_bytes(path) == _read_bytes(first.source):
            return replace(first, source=path)
        return parse(path)

    return read


def _read_bytes(path: Path) -> bytes:
    with report_read_errors(path):
        return path.read_bytes()


@contextmanager
def _explain_missing_package(option: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise UsageError(
            f"{option} needs the package {error.name}. Install it with: pip install 'survscan[formats]'"
        ) from None
