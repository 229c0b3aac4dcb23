"""`survscan merge`: join the parts of a scan, or the scans of chromosomes."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby, islice
from pathlib import Path

from survscan.errors import InputError, UsageError, quoted
from survscan.io.results.output_files import Outputs
from survscan.io.results.permutation_files import THRESHOLDS
from survscan.io.results.sidecar import EXTREMES, SIDECAR, TABLE, Checksum, Part, Sidecar
from survscan.io.results.sidecar_fingerprint import SET_NAMES, Fingerprint, digest
from survscan.io.results.stored_scans import StoredScan, stem_of
from survscan.scan.familywise_adjustment import Family, check_endpoints, thresholds
from survscan.scan.null_models import prefixes_of
from survscan.scan.parts.journal import write_all
from survscan.scan.parts.merging import gather
from survscan.scan.summaries import Summary

log = logging.getLogger(__name__)


def run_merge(paths: list[Path], expected: list[str], outputs: Outputs) -> None:
    """Every file is verified before a row is written, since a pipe cannot take one back."""
    endpoints = gather(paths, expected)
    outputs.expect_tables(len(endpoints))
    wholes = [_whole(scans) for scans in endpoints]
    check_endpoints(prefixes := prefixes_of([whole.endpoint for whole in wholes]))
    names = [f"{prefix}{wholes[0].command}" for prefix in prefixes]
    stems = {Path(f"{outputs.prefix}.{name}").resolve() for name in names}
    for table in (table for scans in endpoints for parts in scans for table in parts):
        if Path(stem_of(table.table)).resolve() in stems:
            raise UsageError(f"--out {outputs.prefix} would write over {table.table}, which is one of the tables")
    families = {x.endpoint: Family(x.fingerprint.analysis) for x in wholes if EXTREMES in x.files}
    for scans, whole, name in zip(endpoints, wholes, names, strict=True):
        _join(scans, whole, families.get(whole.endpoint), name, outputs)
    if families:
        outputs.file(THRESHOLDS).write(thresholds(families))


def _join(scans: list[list[StoredScan]], whole: Sidecar, family: Family | None, name: str, outputs: Outputs) -> None:
    """One endpoint's files."""
    tables = [table for parts in scans for table in parts]
    log.info("%s tables of %s, on chromosomes %s", len(tables), name, " ".join(whole.chromosomes[:50]))
    texts, counts = {end: _joined(tables, end) for end in whole.files}, Counter(whole.counts)
    if len(scans) > 1 and all(SET_NAMES in parts[0].sidecar.fingerprint.data for parts in scans):
        same_sets = _each_set_once(scans)
        counts -= Counter({"status EMPTY": sum(x.sidecar.files[TABLE].rows for x in tables) - len(same_sets)})
        texts[TABLE] = iter([next(texts[TABLE]), b"".join(same_sets)])
    if family:
        for table in tables:
            family.load(table.read(EXTREMES))
        texts |= family.finished(partial(_joined, tables, TABLE))

    summary, checksums = Summary(whole.unit), dict[str, Checksum]()
    texts[TABLE] = summary.passing(texts[TABLE])
    for end, text in texts.items():
        sink = (outputs.table if end == TABLE else outputs.file)(f"{name}.{end}")
        checksums[end] = write_all(sink, text)
        if sink.stream:
            log.info("Wrote %s rows to %s", f"{checksums[end].rows:,}", sink.name)
    summary.report(counts)
    whole = replace(whole, files=checksums, counts=dict(sorted(counts.items())))
    outputs.file(f"{name}.{SIDECAR}").write(whole.encoded())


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
        part=Part(),
        fingerprint=Fingerprint(each[0].fingerprint.analysis, joined),
        modified=" ".join(x.modified for x in each).strip(),
        chromosomes=[name for x in each for name in x.chromosomes],
        counts=counts,
    )


def _each_set_once(scans: list[list[StoredScan]]) -> list[bytes]:
    """With one file of sets for the whole genome, each chromosome has an EMPTY row for the sets of the others."""
    chosen, holders = dict[bytes, list[bytes]](), dict[bytes, Path]()
    for parts in scans:
        lines = (line + b"\n" for text in islice(_joined(parts, TABLE), 1, None) for line in text.split(b"\n")[:-1])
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
