"""Running any scan: whole or as one of its parts, from its start or from where it was interrupted."""

import logging
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from survscan.errors import InputError, UsageError
from survscan.genotypes.calls import AnalysedPeople
from survscan.io.results.output_files import Outputs
from survscan.io.results.permutation_files import THRESHOLDS_SUFFIX
from survscan.io.results.result_columns import empty_rows
from survscan.io.results.sidecar import (
    EXTREMES_SUFFIX,
    SIDECAR_SUFFIX,
    SKIPPED_SUFFIX,
    TABLE_SUFFIX,
    Fingerprint,
    ScanPart,
    Sidecar,
)
from survscan.io.results.stored_scans import StoredScan
from survscan.io.text.lines import report_read_errors
from survscan.io.text.table_text import format_header
from survscan.scan.familywise_adjustment import FamilywiseAdjuster, check_endpoint_names, report_thresholds
from survscan.scan.null_models import endpoint_prefixes, write_weights
from survscan.scan.parts.journal import EncodedBlock, ScanFiles
from survscan.scan.plan import BlockJob, BlockResults, EndpointTask, PreparedScan, Scan, StudyInputs
from survscan.scan.summaries import ScanSummary
from survscan.scan.threads import Execution, StopSignal, map_in_order
from survscan.study.variants.variant_selection import chromosomes_of

log = logging.getLogger(__name__)


class _Table:
    """One endpoint's files, from before the inputs are read until they are whole."""

    def __init__(self, scan: Scan, prefix: str, name: str, outputs: Outputs, part: ScanPart) -> None:
        name, self._kept_name = f"{prefix}{name}", prefix.removesuffix(".")
        outputs.start_kept_table(empty_rows(scan.headers[TABLE_SUFFIX]), self._kept_name)
        self.family = FamilywiseAdjuster(scan.options) if EXTREMES_SUFFIX in scan.headers else None
        self.adjusts = bool(self.family) and part.count == 1  # or else the merge does
        self.files = ScanFiles(outputs, name, scan.headers, draft=self.adjusts)
        self.summary, self._sidecar = ScanSummary(scan.unit), outputs.file(f"{name}.{SIDECAR_SUFFIX}")
        self._scan, self._outputs, self._part = scan, outputs, part

    def open(self, fingerprint: Fingerprint, modified: str, size: int, resume: bool) -> bool:
        """False if an earlier run has finished them. Nothing is lost until `start`."""
        files, self._fingerprint = self.files, fingerprint
        self._identity = (
            fingerprint.analysis | fingerprint.data | {"the time when the genotypes were written": modified}
        )
        self._identity |= {"--gzip": "given"} if self._outputs.compress else {}
        if resume and files.interrupted:
            files.resume(
                self._identity, partial(self.summary.add_rows, format_header(self._scan.headers[TABLE_SUFFIX]))
            )
            log.info("Resuming after %s of %s %s", f"{files.done:,}", f"{size:,}", self._scan.unit)
        elif resume and (stored := _finished(Path(files.sinks[TABLE_SUFFIX].name), fingerprint, modified)):
            log.info("Nothing to resume: %s is whole, and from this analysis", files.sinks[TABLE_SUFFIX].name)
            if self.family:
                self.family.load_extremes(stored.read(EXTREMES_SUFFIX))
            files.withdraw()
            self._outputs.withdraw(self._sidecar)
            return False
        elif resume:
            log.info("No interrupted run was found, so this one starts from the beginning")
        return True

    def start(self) -> None:
        self.files.start(self._identity)
        if self.family and self.files.done:
            self.family.load_extremes(self.files.read_back(EXTREMES_SUFFIX))

    def encode(self, block: BlockResults) -> tuple[BlockResults, EncodedBlock]:
        """Format a block's rows, and let go of them unless they are to be kept. Any thread may call this."""
        kept = block.rows[TABLE_SUFFIX] if self._outputs.keep_tables else []
        return replace(block, rows={TABLE_SUFFIX: kept}), self.files.encode(block.rows)

    def add(self, block: BlockResults, lines: EncodedBlock) -> None:
        if self.family and block.extremes:
            news = {EXTREMES_SUFFIX: self.files.sinks[EXTREMES_SUFFIX].format_rows([self.family.add(block.extremes)])}
            lines = EncodedBlock({**lines.text, **news}, {**lines.stored, **news})
        self.files.add(lines, block.size, block.counts)
        self.summary.add(block.log_p)
        for rows in block.rows[TABLE_SUFFIX]:
            self._outputs.keep_rows(rows, self._kept_name)

    def finish(self, plan: PreparedScan, endpoint: str) -> None:
        files, genotypes = self.files, plan.genotypes
        self.summary.report(files.counts)
        has_text = files.sinks[TABLE_SUFFIX].stream is not None
        if self.family and self.adjusts and has_text:
            files.rewrite(self.family.final_texts(partial(files.read_back, TABLE_SUFFIX)))
        if self.family and self.adjusts and self._outputs.keep_tables:
            self.family.adjust_columns(self._outputs.kept_tables[self._kept_name], report=not has_text)
        if not has_text:
            return
        chromosomes, counts = chromosomes_of(genotypes, plan.chosen_variants), dict(sorted(files.counts.items()))
        facts = self._fingerprint, genotypes.modification_time, chromosomes, files.checksums, counts, endpoint
        self._sidecar.write(Sidecar(self._scan.command, self._scan.unit, self._part, *facts).to_json())
        skipped = "" if self._outputs.piped else f"; skipped variants: {files.sinks[SKIPPED_SUFFIX].name}"
        log.info("Results: %s%s", files.sinks[TABLE_SUFFIX].name, skipped)


def run_scan(
    scan: Scan, study: StudyInputs, part: ScanPart, resume: bool, name: str, outputs: Outputs, running: Execution
) -> None:
    """The files are OUT.NAME.tsv and so on; with several endpoints, OUT.EVENT.NAME.tsv."""
    if resume and outputs.keep_tables:
        raise UsageError("a resumed scan cannot return its table, since it has the earlier rows only to six digits")
    prefixes = endpoint_prefixes(study.model)
    outputs.expect_tables(len(prefixes))
    if EXTREMES_SUFFIX in scan.headers:
        check_endpoint_names(prefixes)
    every = [_Table(scan, prefix, name, outputs, part) for prefix in prefixes]
    limits, stop = outputs.file(THRESHOLDS_SUFFIX) if every[0].adjusts else None, StopSignal()
    plan, tables, shares = PreparedScan.prepare(scan, study), list[_Table](), list[EndpointTask]()
    span = plan.workload.rows_of_part(part)
    if part.number == 1:
        write_weights(study.model, plan.endpoints[0], outputs, scan.command)
    if part.count > 1:
        which = f"{scan.unit} {span.start + 1:,} to {span.stop:,}" if span else f"no {scan.unit}"
        log.info("Part %s of %s: %s", part.number, part.count, which)
    for table, cohort in zip(every, plan.endpoints, strict=True):
        model = cohort.fitted(one_of_several=len(every) > 1)
        if table.open(plan.fingerprint(cohort, model), plan.genotypes.modification_time, len(span), resume):
            sample = AnalysedPeople(
                cohort.positions, len(plan.genotypes.people), cohort.data.event[: len(cohort.positions)]
            )
            tables.append(table)
            shares.append(EndpointTask(model, sample, span[table.files.done :], stop.check))
    running.on_inputs_checked()
    families = {x.data.endpoint: table.family for table, x in zip(every, plan.endpoints, strict=True) if table.family}
    if not tables:
        text = report_thresholds(families) if limits else b""
        if limits and not _holds(Path(limits.name), text):  # as after a run with other endpoints
            limits.write(text)
        else:
            outputs.discard()
        return
    outputs.has_progress = any(table.files.done for table in tables)
    for table in tables:
        table.start()

    def run(job: BlockJob) -> list[tuple[_Table, BlockResults, EncodedBlock]]:
        return [(tables[k], *tables[k].encode(block)) for k, block in job().items()]

    left = sum(len(share.span) for share in shares)
    with running.progress(left, scan.unit) as advance:
        results = map_in_order(run, plan.workload.jobs(shares) if left else (), running.threads, stop)
        with closing(results):
            for table, block, lines in chain.from_iterable(results):
                table.add(block, lines)
                advance(block.size)
    for table, share in zip(tables, shares, strict=True):
        if len(every) > 1:
            log.info("Endpoint %s:", share.model.data.endpoint)
        table.finish(plan, share.model.data.endpoint)
    if limits:
        limits.write(report_thresholds(families))


def _finished(table: Path, fingerprint: Fingerprint, modified: str) -> StoredScan | None:
    try:
        stored = StoredScan.open(table)
        stored.verify()
    except InputError:
        return None
    return stored if (stored.sidecar.fingerprint, stored.sidecar.modified) == (fingerprint, modified) else None


def _holds(path: Path, text: bytes) -> bool:
    with report_read_errors(path):
        return path.exists() and path.read_bytes() == text
