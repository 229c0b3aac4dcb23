"""Sorting the tables given to `merge` into scans, and finding all that is wrong with them.

`survscan merge`: join the parts of a scan, or the scans of chromosomes.
"""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby, islice, pairwise
from pathlib import Path

from survscan.errors import InputError, UsageError, examples, quoted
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
from survscan.io.results.stored_scans import StoredScan, table_stem
from survscan.scan.familywise_adjustment import FamilywiseAdjuster, check_endpoint_names, report_thresholds
from survscan.scan.null_models import file_prefixes
from survscan.scan.parts.journal import write_all
from survscan.scan.summaries import ScanSummary

log = logging.getLogger(__name__)

# What a wide pattern, such as run.assoc.*, takes in beside the tables.
_COMPANION = re.compile(r"\.(log|json|partial|slurm|(skipped|variants|extremes|thresholds|weights)\.tsv)(\.gz)?$")
_PART = re.compile(r"\.(\d+)-of-(\d+)$")
_MOST_SHOWN = 20


def gather(paths: list[Path], expected: list[str]) -> list[list[list[StoredScan]]]:
    """For each endpoint, scans of different chromosomes in their order, each with all its parts in theirs."""
    tables = [path for path in paths if not _COMPANION.search(path.name)]
    if not tables:
        raise InputError(
            f"{paths[0]}: this is not a finished table of a scan. Give files such as run.assoc.1-of-50.tsv."
        )
    if len(tables) < len(paths):
        log.info(
            "%s of the %s files are not finished tables, and are passed over", len(paths) - len(tables), len(paths)
        )
    problems, opened = list[str](), list[StoredScan]()
    for path in sorted(tables):
        try:
            opened.append(StoredScan.open(path))
        except InputError as error:
            problems.append(str(error))
    stale = [table for table in opened if expected and table.sidecar.fingerprint.key not in expected]
    problems += [f"{table.table}: it is from another analysis than the one that was submitted" for table in stale]
    opened = [table for table in opened if not expected or table.sidecar.fingerprint.key in expected]
    endpoints = [_scans(_of_one_analysis(each, problems), problems) for each in _by_endpoint(opened, problems)]
    advice = []
    if lacking := set(expected) - {table.sidecar.fingerprint.key for table in opened}:
        which = f"{len(lacking)} of the {len(set(expected))} endpoints" if opened else "that analysis"
        advice.append(f"No part of {which} has finished. Rerun them all.")
    for parts in (parts for scans in endpoints for parts in scans):
        if absent := _absent(parts, problems):
            advice.append(_rerun(parts[0], absent))
    if problems or advice:
        more = [f"and {len(problems) - _MOST_SHOWN:,} more"] * (len(problems) > _MOST_SHOWN)
        raise InputError("\n  ".join(["nothing was merged.", *problems[:_MOST_SHOWN], *more, *advice]))
    for scans in endpoints:
        _warn(scans)
    _warn_of_uneven(endpoints)
    return endpoints


def _by_endpoint(tables: list[StoredScan], problems: list[str]) -> list[list[StoredScan]]:
    """Endpoints are merged together only for a joint threshold, which needs the same resamples and options."""
    if not tables or EXTREMES_SUFFIX not in _grouped(tables, lambda x: x.sidecar.command)[0][0].sidecar.files:
        return [tables]
    alike = _grouped(tables, _scan_options)
    problems += [_foreign(table, alike[0][0]) for others in alike[1:] for table in others]
    return sorted(_grouped(alike[0], lambda x: x.sidecar.endpoint), key=lambda each: each[0].sidecar.endpoint)


def _scan_options(table: StoredScan) -> list[tuple[str, str]]:
    """Without those of the model, as each endpoint may have its own."""
    options = table.sidecar.fingerprint.analysis.items()
    return sorted((name, x) for name, x in options if name.startswith("--") and name not in ("--model", "--ties"))


def _of_one_analysis(tables: list[StoredScan], problems: list[str]) -> list[StoredScan]:
    """The analysis that most of them have."""
    kinds = _grouped(tables, lambda x: (x.sidecar.command, sorted(x.sidecar.fingerprint.analysis.items())))
    for table in (table for others in kinds[1:] for table in others):
        problems.append(_foreign(table, kinds[0][0]))
    return kinds[0] if kinds else []


def _scans(tables: list[StoredScan], problems: list[str]) -> list[list[StoredScan]]:
    """Of two scans that share a chromosome, the one with more tables here counts."""
    scans, owners = [], dict[str, StoredScan]()
    for parts in _grouped(tables, lambda x: (x.sidecar.part.count, sorted(x.sidecar.fingerprint.data.items()))):
        if shared := [name for name in parts[0].sidecar.chromosomes if name in owners]:
            problems += [f"{_foreign(x, owners[shared[0]])}, yet both have chromosome {shared[0]}" for x in parts]
        else:
            owners |= dict.fromkeys(parts[0].sidecar.chromosomes, parts[0])
            scans.append(sorted(parts, key=lambda table: table.sidecar.part.number))
    return sorted(scans, key=lambda parts: min(map(_chromosome_order, parts[0].sidecar.chromosomes)))


def _grouped(tables: list[StoredScan], key: Callable[[StoredScan], object]) -> list[list[StoredScan]]:
    groups = defaultdict(list)
    for table in tables:
        groups[repr(key(table))].append(table)
    return sorted(groups.values(), key=len, reverse=True)


def _foreign(table: StoredScan, usual: StoredScan) -> str:
    these, those = (
        {"the command": x.command, "the number of parts": str(x.part.count)}
        | x.fingerprint.analysis
        | x.fingerprint.data
        for x in (table.sidecar, usual.sidecar)
    )
    changed = "the command" if table.sidecar.command != usual.sidecar.command else describe_differences(these, those)
    return f"{table.table}: it is from another analysis than {usual.table}. They differ in {changed}"


def _absent(parts: list[StoredScan], problems: list[str]) -> list[int]:
    """The numbers of the parts that have no sound table."""
    absent, count = set(range(1, parts[0].sidecar.part.count + 1)), parts[0].sidecar.part.count
    for number, (table, *doubles) in groupby(parts, lambda table: table.sidecar.part.number):
        problems += [f"{x.table}: part {number} of {count} is given twice, also as {table.table}" for x in doubles]
        try:
            table.verify()
            absent.remove(number)
        except InputError as error:
            problems.append(str(error))
    return sorted(absent)


def _rerun(table: StoredScan, numbers: list[int]) -> str:
    part, scan = table.sidecar.part, _PART.sub("", table_stem(table.table))
    if part.count == 1:
        return f"Rerun {scan}."
    if part.first_task is None:
        how = f"--parallel {numbers[0] if len(numbers) == 1 else 'K'} {part.count}"
        return f"Missing or unsound parts of {scan}: {_ranges(numbers)} of {part.count}. Rerun with {how}."
    tasks = _ranges(part.first_task + (number - 1) * part.task_step for number in numbers)
    return f"Missing or unsound parts of {scan}: {_ranges(numbers)} of {part.count}. Rerun with sbatch --array={tasks}"


def _ranges(numbers: Iterable[int]) -> str:
    """As sbatch takes them: 3,7-9."""
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _chromosome_order(key: str) -> tuple[bool, int, str]:
    return not key.isdecimal(), int(key) if key.isdecimal() else 0, key


def _warn_of_uneven(endpoints: list[list[list[StoredScan]]]) -> None:
    held = [{name for parts in scans for name in parts[0].sidecar.chromosomes} for scans in endpoints]
    for scans, own in zip(endpoints, held, strict=True):
        if lacking := sorted(set().union(*held) - own, key=_chromosome_order):
            log.warning(
                "the endpoint %s has no table for chromosome %s, which another has: the thresholds do not allow for it",
                scans[0][0].sidecar.endpoint,
                ", ".join(lacking[:30]),
            )


def _warn(scans: list[list[StoredScan]]) -> None:
    for parts in scans:
        (usual, _), *others = Counter(table.sidecar.modified for table in parts).most_common()
        if others:
            shown = examples((table.table for table in parts if table.sidecar.modified != usual), 3)
            log.warning("the genotypes of %s were written at another time than the others'. Was it only a copy?", shown)
    numbers = sorted(int(key) for parts in scans for key in parts[0].sidecar.chromosomes if key.isdecimal())
    firsts = [min(map(_chromosome_order, parts[0].sidecar.chromosomes)) for parts in scans]
    for parts, following in zip(scans, firsts[1:], strict=False):
        if (last := max(map(_chromosome_order, parts[0].sidecar.chromosomes))) > following:
            table = parts[0].table
            log.warning("the rows of %s stay together, so chromosome %s comes before %s", table, last[2], following[2])
    gaps = [number for low, high in pairwise(numbers) if high <= 22 for number in range(low + 1, high)]
    if gaps and len(scans) > 1:
        log.warning("no table has chromosome %s", _ranges(gaps))


def run_merge(paths: list[Path], expected: list[str], outputs: Outputs) -> None:
    """Every file is verified before a row is written, since a pipe cannot take one back."""
    endpoints = gather(paths, expected)
    outputs.expect_tables(len(endpoints))
    wholes = [_whole(scans) for scans in endpoints]
    check_endpoint_names(prefixes := file_prefixes([whole.endpoint for whole in wholes]))
    names = [f"{prefix}{wholes[0].command}" for prefix in prefixes]
    stems = {Path(f"{outputs.prefix}.{name}").resolve() for name in names}
    for table in (table for scans in endpoints for parts in scans for table in parts):
        if Path(table_stem(table.table)).resolve() in stems:
            raise UsageError(f"--out {outputs.prefix} would write over {table.table}, which is one of the tables")
    families = {x.endpoint: FamilywiseAdjuster(x.fingerprint.analysis) for x in wholes if EXTREMES_SUFFIX in x.files}
    for scans, whole, name in zip(endpoints, wholes, names, strict=True):
        _join(scans, whole, families.get(whole.endpoint), name, outputs)
    if families:
        outputs.file(THRESHOLDS_SUFFIX).write(report_thresholds(families))


def _join(
    scans: list[list[StoredScan]], whole: Sidecar, family: FamilywiseAdjuster | None, name: str, outputs: Outputs
) -> None:
    """One endpoint's files."""
    tables = [table for parts in scans for table in parts]
    log.info("%s tables of %s, on chromosomes %s", len(tables), name, " ".join(whole.chromosomes[:50]))
    texts, counts = {end: _joined(tables, end) for end in whole.files}, Counter(whole.counts)
    if len(scans) > 1 and all(SET_NAMES_KEY in parts[0].sidecar.fingerprint.data for parts in scans):
        same_sets = _each_set_once(scans)
        counts -= Counter({"status EMPTY": sum(x.sidecar.files[TABLE_SUFFIX].rows for x in tables) - len(same_sets)})
        texts[TABLE_SUFFIX] = iter([next(texts[TABLE_SUFFIX]), b"".join(same_sets)])
    if family:
        for table in tables:
            family.load_extremes(table.read(EXTREMES_SUFFIX))
        texts |= family.final_texts(partial(_joined, tables, TABLE_SUFFIX))

    summary, checksums = ScanSummary(whole.unit), dict[str, Checksum]()
    texts[TABLE_SUFFIX] = summary.add_while_yielding(texts[TABLE_SUFFIX])
    for end, text in texts.items():
        sink = (outputs.table if end == TABLE_SUFFIX else outputs.file)(f"{name}.{end}")
        checksums[end] = write_all(sink, text)
        if sink.stream:
            log.info("Wrote %s rows to %s", f"{checksums[end].rows:,}", sink.name)
    summary.report(counts)
    whole = replace(whole, files=checksums, counts=dict(sorted(counts.items())))
    outputs.file(f"{name}.{SIDECAR_SUFFIX}").write(whole.to_json())


def _joined(tables: list[StoredScan], end: str) -> Iterator[bytes]:
    """The header once, and then runs of lines."""
    for k, table in enumerate(tables):
        yield from islice(table.read(end), k > 0, None)


def _whole(scans: list[list[StoredScan]]) -> Sidecar:
    """For the parts of one scan, that of the unsplit run, but for its checksums."""
    counts = sum((Counter(table.sidecar.counts) for parts in scans for table in parts), Counter[str]())
    each = [parts[0].sidecar for parts in scans]
    data = {key: [x.fingerprint.data.get(key, "") for x in each] for key in each[0].fingerprint.data}
    joined = {key: values[0] if len(set(values)) == 1 else digest(values) for key, values in data.items()}
    return replace(
        each[0],
        part=ScanPart(),
        fingerprint=Fingerprint(each[0].fingerprint.analysis, joined),
        modified=" ".join(x.modified for x in each).strip(),
        chromosomes=[name for x in each for name in x.chromosomes],
        counts=counts,
    )


def _each_set_once(scans: list[list[StoredScan]]) -> list[bytes]:
    """With one file of sets for the whole genome, each chromosome has an EMPTY row for the sets of the others."""
    chosen, holders = dict[bytes, list[bytes]](), dict[bytes, Path]()
    for parts in scans:
        lines = (
            line + b"\n" for text in islice(_joined(parts, TABLE_SUFFIX), 1, None) for line in text.split(b"\n")[:-1]
        )
        for name, run in groupby(lines, lambda line: line.split(b"\t", 1)[0]):
            chosen.setdefault(name, rows := list(run))
            if rows[0].split(b"\t")[1] == b"NA" and rows[0].endswith(b"\tEMPTY\n"):
                continue
            if (other := holders.setdefault(name, parts[0].table)) != parts[0].table:
                raise InputError(
                    f"{parts[0].table}: the set {quoted(name.decode())} has variants in {other} too, and its tests "
                    "cannot be joined. Scan the chromosomes together, as in --bfile 'chr{1..22}'."
                )
            chosen[name] = rows
    return [row for rows in chosen.values() for row in rows]
