"""survscan plot on ten million rows."""

import multiprocessing
import sys
from pathlib import Path

import numpy as np

from survscan.io.results.result_columns import p_value_columns
from survscan.io.text.table_text import TextColumn, format_header, format_rows
from tests.benchmarks.measure import check, measure, warm

ROWS, CHROMOSOMES = 10_000_000, 20
HEADER = "CHR POS SNP EFFECT_ALLELE OTHER_ALLELE EAF MAC N N_EVENT BETA SE HR CHISQ DF P NEG_LOG10_P METHOD STATUS"


def write(path):
    """As wide as a table of assoc. Each chromosome has a peak, and one is beyond the range of a double."""
    rng, size = np.random.default_rng(0), ROWS // CHROMOSOMES

    def word(text):
        return TextColumn.of([text]).take(np.zeros(size, np.int64))

    with path.open("wb") as file:
        file.write(format_header(HEADER.split()))
        for k in range(CHROMOSOMES):
            log_p, peak = np.log(rng.random(size)), rng.integers(size - 400)
            log_p[peak : peak + 400] -= (1000 if k == 5 else 10 + 3 * k) * rng.random(400) ** 6
            place = word(str(k + 1)), np.arange(1, size + 1) * (500 - 20 * k)
            names = TextColumn.of([f"rs{10**7 + k * size + row}" for row in range(size)]), word("A"), word("G")
            counts, figures = rng.integers(10**4, 10**5, (3, size)), rng.random((4, size))
            test = word("1"), *p_value_columns(log_p), word("normal,one-step"), word("OK")
            file.write(format_rows([*place, *names, 0.5 * 1000 ** -rng.random(size), *counts, *figures, *test]))


def run(folder, rounds):
    folder.mkdir(parents=True, exist_ok=True)
    program, table, log = Path(sys.executable).with_name("survscan"), folder / "wide.tsv", folder / "messages.txt"
    with multiprocessing.Pool(1) as pool:  # a child's peak memory starts from its parent's
        pool.apply(write, [table])
    warm(table)
    print("\n| Measure | Value | Target | |\n|---|---|---|---|")
    for kind, form in ("manhattan", "png"), ("manhattan", "pdf"), ("qq", "png"), ("region", "png"):
        command = [program, "plot", kind, table, "--out", folder / f"{kind}.{form}"]
        best = min((measure(command, log) for _ in range(rounds)), key=lambda cost: cost.seconds)
        check(f"Seconds for {kind}, {form} ({best.megabytes:.0f} MB)", best.seconds, most=30)
