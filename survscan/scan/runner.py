"""Running any scan: whole or as one of its parts, and from its start or from where it was interrupted.

`run_scan` is the same for every command. What differs between them is behind the `Scan` protocol of `plan`.
"""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from survscan.errors import InputError, UsageError
from survscan.io.results.output_files import OutputFile, Outputs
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
from survscan.scan.null_models import endpoint_name_of, endpoint_prefixes, write_weights
from survscan.scan.parts.journal import EncodedBlock, ScanFiles
from survscan.scan.plan import BlockJob, BlockResults, EndpointTask, PreparedScan, Scan, StudyInputs
from survscan.scan.summaries import ScanSummary
from survscan.scan.threads import Execution, StopSignal, map_in_order
from survscan.study.variants.variant_selection import chromosomes_of

log = logging.getLogger(__name__)


def run_scan(
    scan: Scan, study: StudyInputs, part: ScanPart, resume: bool, name: str, outputs: Outputs, execution: Execution
) -> None:
    """Fit or load each endpoint's null model, test the units of one part, and write the rows.

    Args:
        scan: what to test, and how.
        study: the genotypes, people, variants and model.
        part: the share of the units to test. A whole scan is part 1 of 1.
        resume: whether to go on from what an earlier run of the same analysis has written.
        name: the files are OUT.NAME.tsv and so on. With several endpoints they are OUT.EVENT.NAME.tsv.
        outputs: where the files go.
        execution: the threads and the display of progress.
    """
    if resume and outputs.keep_tables:
        raise UsageError("a resumed scan cannot return its table, since it has the earlier rows only to six digits")

    # The files are opened first, so that a mistake in --out shows before any long read or fit.
    prefixes = endpoint_prefixes(study.model)
    outputs.expect_tables(len(prefixes))
    if EXTREMES_SUFFIX in scan.headers:
        check_endpoint_names(prefixes)
    writers = [_EndpointWriter(scan, prefix, name, outputs, part) for prefix in prefixes]
    thresholds_file = outputs.file(THRESHOLDS_SUFFIX) if writers[0].adjusts_p else None

    prepared = PreparedScan.prepare(scan, study)
    units = prepared.workload.units_of_part(part)
    if part.number == 1:
        write_weights(study.model, prepared.endpoints[0], outputs, scan.command)
    if part.count > 1:
        which = f"{scan.unit} {units.start + 1:,} to {units.stop:,}" if units else f"no {scan.unit}"
        log.info("Part %s of %s: %s", part.number, part.count, which)

    stop = StopSignal()
    unfinished: list[_EndpointWriter] = []
    tasks: list[EndpointTask] = []
    adjusters: dict[str, FamilywiseAdjuster] = {}
    for writer, endpoint in zip(writers, prepared.endpoints, strict=True):
        model = endpoint.fit_and_report(one_of_several=len(writers) > 1)
        writer.identify(prepared.fingerprint(endpoint, model), prepared.genotypes.modification_time)
        if resume:
            writer.find_earlier_run(len(units))
        if not writer.already_finished:
            remaining = units[writer.units_done :]
            unfinished.append(writer)
            tasks.append(EndpointTask(model, endpoint.analysed_people(prepared.genotypes), remaining, stop.check))
        if writer.adjuster:
            adjusters[endpoint.data.endpoint] = writer.adjuster
    execution.on_inputs_checked()
    if not unfinished:
        _end_without_testing(thresholds_file, adjusters, outputs)
        return

    outputs.has_progress = any(writer.units_done for writer in unfinished)
    for writer in unfinished:
        writer.start()
    _test_and_write(prepared, tasks, unfinished, execution, stop)
    for writer, task in zip(unfinished, tasks, strict=True):
        if len(writers) > 1:
            log.info("Endpoint %s:", task.model.data.endpoint)
        writer.finish(prepared, task.model.data.endpoint)
    if thresholds_file:
        thresholds_file.write(report_thresholds(adjusters))


class _ReadyBlock(NamedTuple):
    """A block as a worker thread hands it to the main thread, with its text made."""

    writer: "_EndpointWriter"
    results: BlockResults
    encoded: EncodedBlock


def _test_and_write(
    prepared: PreparedScan,
    tasks: Sequence[EndpointTask],
    writers: Sequence["_EndpointWriter"],
    execution: Execution,
    stop: StopSignal,
) -> None:
    """Test and format the blocks in threads, and write them in order. There is a writer for each task."""

    def run_job(job: BlockJob) -> list[_ReadyBlock]:
        return [writers[task_index].make_ready(results) for task_index, results in job().items()]

    units_left = sum(len(task.remaining) for task in tasks)
    with execution.progress(units_left, prepared.scan.unit) as advance:
        jobs = prepared.workload.jobs(tasks) if units_left else ()
        with closing(map_in_order(run_job, jobs, execution.threads, stop)) as blocks_by_job:
            for block in chain.from_iterable(blocks_by_job):
                block.writer.add(block.results, block.encoded)
                advance(block.results.unit_count)


def _end_without_testing(
    thresholds_file: OutputFile | None, adjusters: dict[str, FamilywiseAdjuster], outputs: Outputs
) -> None:
    """Every table is whole already. Only the thresholds may need writing, as after a run with other endpoints."""
    if thresholds_file:
        thresholds = report_thresholds(adjusters)
        path = Path(thresholds_file.name)
        with report_read_errors(path):
            up_to_date = path.exists() and path.read_bytes() == thresholds
        if not up_to_date:
            thresholds_file.write(thresholds)
            return
    outputs.discard()


class _EndpointWriter:
    """One endpoint's files and summary, from before the inputs are read until the files are whole.

    The calls come in this order: `identify`, `find_earlier_run` with --resume, `start`, `add` for each block, and
    `finish`. Nothing of an earlier run is lost until `start`.

    Attributes:
        adjuster: for `permute`, gathers the extremes of the resamples.
        adjusts_p: whether this run fills in the family-wise P. For a scan in parts, the merge does.
        already_finished: whether an earlier run has finished these files.
    """

    def __init__(self, scan: Scan, endpoint_prefix: str, name: str, outputs: Outputs, part: ScanPart) -> None:
        self._scan = scan
        self._outputs = outputs
        self._part = part
        self.adjuster = FamilywiseAdjuster(scan.options) if EXTREMES_SUFFIX in scan.headers else None
        self.adjusts_p = self.adjuster is not None and part.count == 1
        self.already_finished = False
        self._files = ScanFiles(outputs, f"{endpoint_prefix}{name}", scan.headers, table_is_draft=self.adjusts_p)
        self._sidecar_file = outputs.file(f"{endpoint_prefix}{name}.{SIDECAR_SUFFIX}")
        self._summary = ScanSummary(scan.unit)
        self._kept_name = endpoint_name_of(endpoint_prefix)
        outputs.start_kept_table(empty_rows(scan.headers[TABLE_SUFFIX]), self._kept_name)

    @property
    def units_done(self) -> int:
        return self._files.units_done

    @property
    def _table_file(self) -> OutputFile:
        return self._files.by_suffix[TABLE_SUFFIX]

    def identify(self, fingerprint: Fingerprint, modification_time: str) -> None:
        """Say which analysis this is, and when its genotypes were written."""
        self._fingerprint = fingerprint
        self._modification_time = modification_time
        # What an interrupted run must have in common with this one, for this one to append to its files.
        self._identity = fingerprint.analysis | fingerprint.data
        self._identity["the time when the genotypes were written"] = modification_time
        if self._outputs.compress:
            self._identity["--gzip"] = "given"

    def find_earlier_run(self, unit_count: int) -> None:
        """Take over what an earlier run of this analysis has done, whether it was interrupted or has finished."""
        if self._files.interrupted:
            header = format_header(self._scan.headers[TABLE_SUFFIX])
            self._files.resume(self._identity, partial(self._summary.add_lines, header))
            log.info("Resuming after %s of %s %s", f"{self.units_done:,}", f"{unit_count:,}", self._scan.unit)
            return
        stored = self._open_finished_scan()
        if stored is None:
            log.info("No interrupted run was found, so this one starts from the beginning")
            return
        log.info("Nothing to resume: %s is whole, and from this analysis", self._table_file.name)
        if self.adjuster:
            self.adjuster.load_extremes(stored.read(EXTREMES_SUFFIX))
        self._files.withdraw()
        self._outputs.withdraw(self._sidecar_file)
        self.already_finished = True

    def _open_finished_scan(self) -> StoredScan | None:
        """The files under their final names, if they are sound and from this analysis."""
        try:
            stored = StoredScan.open(Path(self._table_file.name))
            stored.verify()
        except InputError:
            return None
        if stored.sidecar.fingerprint == self._fingerprint and stored.sidecar.modified == self._modification_time:
            return stored
        return None

    def start(self) -> None:
        self._files.start(self._identity)
        if self.adjuster and self.units_done:
            self.adjuster.load_extremes(self._files.read_back(EXTREMES_SUFFIX))

    def make_ready(self, results: BlockResults) -> _ReadyBlock:
        """Format a block's rows, and let go of them unless they are to be kept. Any thread may call this."""
        encoded = self._files.encode(results.rows)
        rows_to_keep = results.rows[TABLE_SUFFIX] if self._outputs.keep_tables else []
        return _ReadyBlock(self, replace(results, rows={TABLE_SUFFIX: rows_to_keep}), encoded)

    def add(self, results: BlockResults, encoded: EncodedBlock) -> None:
        if self.adjuster and results.extremes is not None:
            # Which extremes are new depends on all earlier blocks, so no worker thread could format them.
            new_extremes = self.adjuster.add(results.extremes)
            text = {EXTREMES_SUFFIX: self._files.by_suffix[EXTREMES_SUFFIX].format_rows([new_extremes])}
            encoded = EncodedBlock(text={**encoded.text, **text}, stored={**encoded.stored, **text})
        self._files.add(encoded, results.unit_count, results.counts)
        self._summary.add(results.log_p)
        for rows in results.rows[TABLE_SUFFIX]:
            self._outputs.keep_rows(rows, self._kept_name)

    def finish(self, prepared: PreparedScan, endpoint_name: str) -> None:
        """Log the summary, fill in any family-wise P, and write the sidecar."""
        self._summary.report(self._files.counts)
        table_is_written = self._table_file.stream is not None
        if self.adjuster and self.adjusts_p:
            if table_is_written:
                self._files.rewrite(self.adjuster.final_texts(partial(self._files.read_back, TABLE_SUFFIX)))
            if self._outputs.keep_tables:
                self.adjuster.adjust_columns(self._outputs.kept_tables[self._kept_name], report=not table_is_written)
        if not table_is_written:
            return
        sidecar = Sidecar(
            command=self._scan.command,
            unit=self._scan.unit,
            part=self._part,
            fingerprint=self._fingerprint,
            modified=prepared.genotypes.modification_time,
            chromosomes=chromosomes_of(prepared.genotypes, prepared.chosen_variants),
            files=self._files.checksums,
            counts=dict(sorted(self._files.counts.items())),
            endpoint=endpoint_name,
        )
        self._sidecar_file.write(sidecar.to_json())
        skipped = "" if self._outputs.piped else f"; skipped variants: {self._files.by_suffix[SKIPPED_SUFFIX].name}"
        log.info("Results: %s%s", self._table_file.name, skipped)
