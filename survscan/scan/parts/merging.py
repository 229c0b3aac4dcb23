"""`survscan merge`: join the parts of a scan, or the scans of different chromosomes.

The tables that a user gives are sorted on three levels, by their sidecars:

- An *endpoint* gets one merged table. Only `permute` can have several endpoints in one merge.
- An endpoint has one or more *scans*. They share the model and the options, and have different chromosomes.
- A scan has one or more *parts*, and each part is one table.

Nothing is merged unless all the tables fit together, and one message lists all that is wrong with them.
"""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, islice, pairwise
from pathlib import Path
from typing import NamedTuple

from survscan.errors import InputError, UsageError, examples, quoted
from survscan.genotypes.ploidy import Inheritance
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.results.output_files import Outputs
from survscan.io.results.permutation_files import THRESHOLDS_SUFFIX
from survscan.io.results.sidecar import (
    EXTREMES_SUFFIX,
    SET_NAMES_KEY,
    SIDECAR_SUFFIX,
    TABLE_SUFFIX,
    Checksum,
    Fingerprint,
    ScanPart,
    Sidecar,
    describe_differences,
    digest,
)
from survscan.io.results.stored_scans import StoredScan, karyotype_of, table_stem
from survscan.scan.familywise_adjustment import FamilywiseAdjuster, check_endpoint_names, report_thresholds
from survscan.scan.null_models import file_prefixes
from survscan.scan.parts.journal import write_all
from survscan.scan.parts.unfinished_scans import (
    describe_unfinished_scans,
    scan_name,
    warn_of_unfinished_neighbours,
    warn_of_unfinished_reruns,
)
from survscan.scan.summaries import ScanSummary
from survscan.study.variants.variant_selection import expand_chromosome_range

log = logging.getLogger(__name__)

# The files other than tables that a wide pattern, such as run.assoc.*, matches.
_COMPANION_FILE = re.compile(r"\.(log|json|partial|slurm|(skipped|variants|extremes|thresholds|weights)\.tsv)(\.gz)?$")
_MAX_PROBLEMS_SHOWN = 20


class _ChromosomeOrder(NamedTuple):
    """A sort key that puts numbered chromosomes first, by number, and then the others by name."""

    is_unnumbered: bool
    number: int
    name: str


def _chromosome_order(name: str) -> _ChromosomeOrder:
    if name.isdecimal():
        return _ChromosomeOrder(is_unnumbered=False, number=int(name), name=name)
    return _ChromosomeOrder(is_unnumbered=True, number=0, name=name)


@dataclass(frozen=True)
class _ScanTables:
    """The parts of one scan that were given, in order of their numbers."""

    parts: list[StoredScan]

    @property
    def sidecar(self) -> Sidecar:
        """The first part's sidecar. All parts have the same fingerprint, chromosomes and number of parts."""
        return self.parts[0].sidecar

    @property
    def path(self) -> Path:
        """The first part's table, by which a message names the scan."""
        return self.parts[0].table

    @property
    def karyotype(self) -> Karyotype:
        return karyotype_of(self.path, self.sidecar)

    @property
    def first_chromosome(self) -> _ChromosomeOrder:
        return min(map(_chromosome_order, self.sidecar.chromosomes))

    @property
    def last_chromosome(self) -> _ChromosomeOrder:
        return max(map(_chromosome_order, self.sidecar.chromosomes))


_EndpointScans = list[_ScanTables]  # the scans of one endpoint, in order of their first chromosomes, then any with none


def run_merge(paths: list[Path], expected_keys: list[str], chromosomes: tuple[str, ...], outputs: Outputs) -> None:
    """Merge the tables at `paths` and the files that go with them, and write a sidecar for each merged table.

    `expected_keys` are the values of --expect. If there are any, each table's `Fingerprint.key` must be among them, and
    each must have a table. So must each of `chromosomes`, the names and ranges of --chr. Every file is verified before
    a row is written, since a pipe cannot take one back.
    """
    endpoints = _sort_and_check_tables(paths, expected_keys, chromosomes, outputs.prefix)
    outputs.expect_tables(len(endpoints))
    sidecars = [_merged_sidecar(scans) for scans in endpoints]
    prefixes = file_prefixes([sidecar.endpoint for sidecar in sidecars])
    check_endpoint_names(prefixes)
    names = [f"{prefix}{sidecars[0].command}" for prefix in prefixes]
    _refuse_to_overwrite_inputs(endpoints, outputs.prefix, names)
    adjusters = {
        sidecar.endpoint: FamilywiseAdjuster(sidecar.fingerprint.analysis)
        for sidecar in sidecars
        if EXTREMES_SUFFIX in sidecar.files
    }
    for scans, sidecar, name in zip(endpoints, sidecars, names, strict=True):
        _write_endpoint(scans, sidecar, adjusters.get(sidecar.endpoint), name, outputs)
    if adjusters:
        outputs.file(THRESHOLDS_SUFFIX).write(report_thresholds(adjusters))


def _all_parts(scans: _EndpointScans) -> list[StoredScan]:
    return [part for scan in scans for part in scan.parts]


def _refuse_to_overwrite_inputs(endpoints: list[_EndpointScans], out: str, names: list[str]) -> None:
    output_stems = {Path(f"{out}.{name}").resolve() for name in names}
    for scans in endpoints:
        for part in _all_parts(scans):
            if Path(table_stem(part.table)).resolve() in output_stems:
                raise UsageError(f"--out {out} would write over {part.table}, which is one of the tables")


# Sorting and checking the tables. A function that takes `problems` appends to it what is wrong, and goes on with the
# tables that remain.


def _sort_and_check_tables(
    paths: list[Path], expected_keys: list[str], chromosomes: tuple[str, ...], out: str
) -> list[_EndpointScans]:
    """Sort the tables into endpoints, scans and parts. Raises InputError if any is missing, damaged or out of place."""
    problems: list[str] = []
    tables = _open_tables(paths, problems)
    problems += describe_unfinished_scans(paths, tables, out)
    if expected_keys:
        tables = _keep_expected(tables, expected_keys, problems)
    endpoints = []
    for endpoint_tables in _group_by_endpoint(tables, problems):
        of_one_analysis = _keep_commonest_analysis(endpoint_tables, problems)
        endpoints.append(_group_into_scans(of_one_analysis, problems))

    advice = []
    missing_keys = set(expected_keys) - {stored.sidecar.fingerprint.key for stored in tables}
    if missing_keys:
        which = f"{len(missing_keys)} of the {len(set(expected_keys))} endpoints" if tables else "that analysis"
        advice.append(f"No part of {which} has finished. Rerun them all.")
    for scans in endpoints:
        for scan in scans:
            missing_parts = _missing_or_damaged_parts(scan, problems)
            if missing_parts:
                advice.append(_rerun_advice(scan, missing_parts))
        absent = _describe_absent_chromosomes(scans, chromosomes)
        if absent:
            whose = f" of the endpoint {scans[0].sidecar.endpoint}" if len(endpoints) > 1 else ""
            advice.append(f"No table{whose} has chromosome {absent}, which --chr asks for.")
    if problems or advice:
        shown = problems[:_MAX_PROBLEMS_SHOWN]
        if len(problems) > _MAX_PROBLEMS_SHOWN:
            shown.append(f"and {len(problems) - _MAX_PROBLEMS_SHOWN:,} more")
        raise InputError("\n  ".join(["nothing was merged.", *shown, *advice]))

    for scans in endpoints:
        _warn_of_modified_genotypes(scans)
        _warn_of_chromosomes_out_of_order(scans)
        if not chromosomes:
            _warn_of_missing_autosomes(scans)
            warn_of_unfinished_neighbours(_all_parts(scans))
    warn_of_unfinished_reruns(paths, tables)
    _warn_of_uneven_endpoints(endpoints)
    return endpoints


def _open_tables(paths: list[Path], problems: list[str]) -> list[StoredScan]:
    """Read the sidecar of each table, and pass over the files that are not tables."""
    table_paths = [path for path in paths if not _COMPANION_FILE.search(path.name)]
    if not table_paths:
        raise InputError(
            f"{paths[0]}: this is not a finished table of a scan. Give files such as run.assoc.1-of-50.tsv."
        )
    passed_over = len(paths) - len(table_paths)
    if passed_over:
        log.info("%s of the %s files are not finished tables, and are passed over", passed_over, len(paths))
    tables = []
    for path in sorted(table_paths):
        try:
            tables.append(StoredScan.open(path))
        except InputError as error:
            problems.append(str(error))
    return tables


def _keep_expected(tables: list[StoredScan], expected_keys: list[str], problems: list[str]) -> list[StoredScan]:
    kept = []
    for stored in tables:
        if stored.sidecar.fingerprint.key in expected_keys:
            kept.append(stored)
        else:
            problems.append(f"{stored.table}: it is from another analysis than the one that was submitted")
    return kept


def _group_by_endpoint(tables: list[StoredScan], problems: list[str]) -> list[list[StoredScan]]:
    """The tables of each endpoint, in order of the endpoints' names.

    Endpoints are merged together only for the joint threshold of `permute`, which needs the same resamples and options.
    The tables of any other command make a single group.
    """
    if not tables:
        return [tables]
    of_commonest_command = _groups_largest_first(tables, lambda stored: stored.sidecar.command)[0]
    if EXTREMES_SUFFIX not in of_commonest_command[0].sidecar.files:
        return [tables]
    with_same_options = _keep_largest_group(tables, _options_shared_by_endpoints, problems)
    groups = _groups_largest_first(with_same_options, lambda stored: stored.sidecar.endpoint)
    return sorted(groups, key=lambda group: group[0].sidecar.endpoint)


def _options_shared_by_endpoints(stored: StoredScan) -> list[tuple[str, str]]:
    """The scan's options without those of the model, as each endpoint may have its own."""
    analysis = stored.sidecar.fingerprint.analysis
    return sorted(
        (name, value) for name, value in analysis.items() if name.startswith("--") and name not in ("--model", "--ties")
    )


def _keep_commonest_analysis(tables: list[StoredScan], problems: list[str]) -> list[StoredScan]:
    def analysis(stored: StoredScan) -> object:
        return stored.sidecar.command, sorted(stored.sidecar.fingerprint.analysis.items())

    return _keep_largest_group(tables, analysis, problems)


def _group_into_scans(tables: list[StoredScan], problems: list[str]) -> _EndpointScans:
    """Group the tables of one analysis. Of two scans that share a chromosome, the one with more tables here is kept."""

    def scan_identity(stored: StoredScan) -> object:
        # Ranges with no variants have the same fingerprint, so only their names tell them apart.
        name = "" if stored.sidecar.chromosomes else scan_name(stored.table)
        return name, stored.sidecar.part.count, sorted(stored.sidecar.fingerprint.data.items())

    scans = []
    table_of_chromosome: dict[str, StoredScan] = {}
    for parts in _groups_largest_first(tables, scan_identity):
        chromosomes = parts[0].sidecar.chromosomes
        shared = [name for name in chromosomes if name in table_of_chromosome]
        if shared:
            other = table_of_chromosome[shared[0]]
            problems += [f"{_describe_mismatch(part, other)}, yet both have chromosome {shared[0]}" for part in parts]
        else:
            table_of_chromosome |= dict.fromkeys(chromosomes, parts[0])
            scans.append(_ScanTables(sorted(parts, key=lambda part: part.sidecar.part.number)))
    empty_scans = [scan for scan in scans if not scan.sidecar.chromosomes]
    return sorted(_with_variants(scans), key=lambda scan: scan.first_chromosome) + empty_scans


def _with_variants(scans: _EndpointScans) -> _EndpointScans:
    """The scans that have a first and a last chromosome, which that of a range with no variants has not."""
    return [scan for scan in scans if scan.sidecar.chromosomes]


def _chromosomes_of(scans: _EndpointScans) -> set[str]:
    return {name for scan in scans for name in scan.sidecar.chromosomes}


def _describe_absent_chromosomes(scans: _EndpointScans, chromosomes: tuple[str, ...]) -> str:
    """Those of the `chromosomes` of --chr that no scan has, as in 2,5-7,X. The text is empty if there are none."""
    if not scans or not chromosomes:
        return ""
    karyotype = scans[0].karyotype
    wanted = {name for item in chromosomes for name in expand_chromosome_range(item, karyotype)}
    numbers = []
    names = []
    for name in sorted(wanted - _chromosomes_of(scans), key=_chromosome_order):
        inheritance = karyotype.inheritance(name)
        if inheritance != Inheritance.DIPLOID:
            names.append(inheritance.name)
        elif name.isdecimal():
            numbers.append(int(name))
        else:
            names.append(name)
    return ",".join(filter(None, [_format_ranges(numbers), *names]))


def _groups_largest_first(tables: list[StoredScan], key: Callable[[StoredScan], object]) -> list[list[StoredScan]]:
    groups = defaultdict(list)
    for stored in tables:
        groups[repr(key(stored))].append(stored)  # by repr, as a key may hold a list
    return sorted(groups.values(), key=len, reverse=True)


def _keep_largest_group(
    tables: list[StoredScan], key: Callable[[StoredScan], object], problems: list[str]
) -> list[StoredScan]:
    """The tables that have the commonest value of `key`. Each of the others is a problem."""
    if not tables:
        return []
    largest, *others = _groups_largest_first(tables, key)
    for group in others:
        problems += [_describe_mismatch(stored, largest[0]) for stored in group]
    return largest


def _describe_mismatch(stored: StoredScan, reference: StoredScan) -> str:
    def settings(sidecar: Sidecar) -> dict[str, str]:
        return {"the number of parts": str(sidecar.part.count)} | sidecar.fingerprint.entries

    if stored.sidecar.command != reference.sidecar.command:
        differences = "the command"
    else:
        differences = describe_differences(settings(stored.sidecar), settings(reference.sidecar))
    return f"{stored.table}: it is from another analysis than {reference.table}. They differ in {differences}"


def _missing_or_damaged_parts(scan: _ScanTables, problems: list[str]) -> list[int]:
    """Verify every file of the scan, and return the numbers of the parts that have no sound table."""
    count = scan.sidecar.part.count
    missing = set(range(1, count + 1))
    for number, (stored, *duplicates) in groupby(scan.parts, lambda part: part.sidecar.part.number):
        for duplicate in duplicates:
            problems.append(f"{duplicate.table}: part {number} of {count} is given twice, also as {stored.table}")
        try:
            stored.verify()
            missing.remove(number)
        except InputError as error:
            problems.append(str(error))
    return sorted(missing)


def _rerun_advice(scan: _ScanTables, part_numbers: list[int]) -> str:
    """Tell how to rerun these parts, in the way that the scan was split: by --parallel or by a job array."""
    part = scan.sidecar.part
    name = scan_name(scan.path)
    if part.count == 1:
        return f"Rerun {name}."
    missing = f"Missing or unsound parts of {name}: {_format_ranges(part_numbers)} of {part.count}."
    if part.first_task is None:
        which = part_numbers[0] if len(part_numbers) == 1 else "K"
        return f"{missing} Rerun with --parallel {which} {part.count}."
    tasks = [part.first_task + (number - 1) * part.task_step for number in part_numbers]
    return f"{missing} Rerun with sbatch --array={_format_ranges(tasks)}"


def _format_ranges(numbers: Iterable[int]) -> str:
    """Ascending numbers as sbatch takes them, such as 3,7-9."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _warn_of_modified_genotypes(scans: _EndpointScans) -> None:
    """Only samples of a large genotype file are digested, so a small edit may show in its time alone."""
    for scan in scans:
        times = Counter(part.sidecar.modified for part in scan.parts)
        if len(times) > 1:
            usual_time, _ = times.most_common()[0]
            shown = examples((part.table for part in scan.parts if part.sidecar.modified != usual_time), 3)
            log.warning("the genotypes of %s were written at another time than the others'. Was it only a copy?", shown)


def _warn_of_chromosomes_out_of_order(scans: _EndpointScans) -> None:
    for scan, next_scan in pairwise(_with_variants(scans)):
        if scan.last_chromosome > next_scan.first_chromosome:
            log.warning(
                "the rows of %s stay together, so chromosome %s comes before %s",
                scan.path,
                scan.last_chromosome.name,
                next_scan.first_chromosome.name,
            )


def _warn_of_missing_autosomes(scans: _EndpointScans) -> None:
    """When scans of several chromosomes are joined, a gap in their numbers suggests that one was forgotten.

    Scans that have half of the autosomes were probably meant to have them all, so then the ends count as gaps too.
    """
    if len(scans) < 2:
        return
    autosomes = range(1, scans[0].karyotype.autosomes + 1)
    present = {int(name) for name in _chromosomes_of(scans) if name.isdecimal() and int(name) in autosomes}
    if not present:
        return
    expected = autosomes if 2 * len(present) >= len(autosomes) else range(min(present), max(present))
    missing = [number for number in expected if number not in present]
    if missing:
        log.warning(
            "no table has chromosome %s. If that is as you meant, name the chromosomes that you want with --chr.",
            _format_ranges(missing),
        )


def _warn_of_uneven_endpoints(endpoints: list[_EndpointScans]) -> None:
    chromosome_sets = [_chromosomes_of(scans) for scans in endpoints]
    all_chromosomes = set[str]().union(*chromosome_sets)
    for scans, chromosomes in zip(endpoints, chromosome_sets, strict=True):
        missing = sorted(all_chromosomes - chromosomes, key=_chromosome_order)
        if missing:
            log.warning(
                "the endpoint %s has no table for chromosome %s, which another has: the thresholds do not allow for it",
                scans[0].sidecar.endpoint,
                ", ".join(missing[:30]),
            )


# Joining the tables.


def _merged_sidecar(scans: _EndpointScans) -> Sidecar:
    """The sidecar of an endpoint's merged table, but for the checksums, which are known once it is written.

    For the parts of one scan, this is the sidecar that the unsplit scan would have.
    """
    counts = Counter[str]()
    for part in _all_parts(scans):
        counts += Counter(part.sidecar.counts)
    sidecars = [scan.sidecar for scan in scans]
    first = sidecars[0]
    data = {}
    for key in first.fingerprint.data:
        values = [sidecar.fingerprint.data.get(key, "") for sidecar in sidecars]
        data[key] = values[0] if len(set(values)) == 1 else digest(values)
    return replace(
        first,
        part=ScanPart(),
        fingerprint=Fingerprint(first.fingerprint.analysis, data),
        modified=" ".join(sidecar.modified for sidecar in sidecars).strip(),
        chromosomes=[name for sidecar in sidecars for name in sidecar.chromosomes],
        counts=counts,
    )


def _write_endpoint(
    scans: _EndpointScans, sidecar: Sidecar, adjuster: FamilywiseAdjuster | None, name: str, outputs: Outputs
) -> None:
    """Write one endpoint's merged files, OUT.<name>.<suffix>. Only `permute` has an `adjuster`."""
    parts = _all_parts(scans)
    log.info("%s tables of %s, on chromosomes %s", len(parts), name, " ".join(sidecar.chromosomes[:50]) or "none")
    texts = {suffix: _concatenate_files(parts, suffix) for suffix in sidecar.files}
    counts = Counter(sidecar.counts)
    if len(scans) > 1 and all(SET_NAMES_KEY in scan.sidecar.fingerprint.data for scan in scans):
        set_rows = _rows_of_each_set_once(scans)
        dropped_rows = sum(part.sidecar.files[TABLE_SUFFIX].rows for part in parts) - len(set_rows)
        counts -= Counter({"status EMPTY": dropped_rows})
        header = next(texts[TABLE_SUFFIX])
        texts[TABLE_SUFFIX] = iter([header, b"".join(set_rows)])
    if adjuster:
        for part in parts:
            adjuster.load_extremes(part.read(EXTREMES_SUFFIX))
        texts |= adjuster.final_texts(partial(_concatenate_files, parts, TABLE_SUFFIX))

    summary = ScanSummary(sidecar.unit)
    texts[TABLE_SUFFIX] = summary.add_while_yielding(texts[TABLE_SUFFIX])
    checksums: dict[str, Checksum] = {}
    for suffix, chunks in texts.items():
        file_name = f"{name}.{suffix}"
        output = outputs.table(file_name) if suffix == TABLE_SUFFIX else outputs.file(file_name)
        checksums[suffix] = write_all(output, chunks)
        if output.stream:
            log.info("Wrote %s rows to %s", f"{checksums[suffix].rows:,}", output.name)
    summary.report(counts)
    finished_sidecar = replace(sidecar, files=checksums, counts=dict(sorted(counts.items())))
    outputs.file(f"{name}.{SIDECAR_SUFFIX}").write(finished_sidecar.to_json())


def _concatenate_files(parts: list[StoredScan], suffix: str) -> Iterator[bytes]:
    """Each part's file with this suffix, end to end: the header once, and then chunks of whole lines."""
    for k, part in enumerate(parts):
        headers_to_skip = 0 if k == 0 else 1
        yield from islice(part.read(suffix), headers_to_skip, None)


def _rows_of_each_set_once(scans: _EndpointScans) -> list[bytes]:
    """The lines of the merged table of sets, without its header.

    With one file of sets for the whole genome, the scan of each chromosome has an EMPTY row for the sets of the others.
    A set keeps its rows from the scan that has its variants, or one EMPTY row if no scan has any.
    """
    rows_of_set: dict[bytes, list[bytes]] = {}
    table_with_variants: dict[bytes, Path] = {}
    for scan in scans:
        chunks = islice(_concatenate_files(scan.parts, TABLE_SUFFIX), 1, None)
        lines = (line + b"\n" for chunk in chunks for line in chunk.split(b"\n")[:-1])
        for set_name, set_lines in groupby(lines, lambda line: line.split(b"\t", 1)[0]):
            rows = list(set_lines)
            rows_of_set.setdefault(set_name, rows)
            chromosome = rows[0].split(b"\t")[1]
            if chromosome == b"NA" and rows[0].endswith(b"\tEMPTY\n"):
                continue
            other = table_with_variants.setdefault(set_name, scan.path)
            if other != scan.path:
                raise InputError(
                    f"{scan.path}: the set {quoted(set_name.decode())} has variants in {other} too, and its tests "
                    "cannot be joined. Scan the chromosomes together, as in --bfile 'chr{1..22}'."
                )
            rows_of_set[set_name] = rows
    return [row for rows in rows_of_set.values() for row in rows]
