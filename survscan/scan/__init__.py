"""Going through the genotypes: the steps that all scans share, and in `kinds/` the work of each command.

To follow `survscan assoc` from its start to a row:

1. `runner.run_scan` opens the output files, and `plan.PreparedScan.prepare` reads and checks the inputs.
2. `null_models.EndpointData.fit_and_report` gives the null model of each endpoint.
3. The command's `ScanWorkload` cuts the variants into blocks, with a job for each: `kinds.variant_scan`.
4. `threads.map_in_order` runs the jobs. A job reads its block, filters it, and tests it with a `VariantTester`
   from `association.variants`, whose docstring follows the statistics from there.
   `io.results.result_columns.AssocTable.rows` makes columns of the results, which the same thread formats.
5. The main thread appends the blocks in order through `parts.journal.ScanFiles`, which records them for `--resume`.
6. `summaries` logs the counts and the genomic inflation, and the sidecar is written.

`survscan sets` differs only in steps 3 and 4. Its jobs are in `kinds.set_scan`, its statistics in `association.sets`,
and `io.results.result_columns.set_rows` makes its columns.

`parts/` splits a scan among the jobs of a cluster, and merges their tables.
"""
