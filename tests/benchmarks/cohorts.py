"""Cohorts with no true associations, written as packed bytes so that gigabytes take a minute."""

import multiprocessing
import os
import sys
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd

COVARIATES = [f"C{k}" for k in range(1, 13)]
FREQUENCIES = 400
GRID = 2**16


def study(prefix):
    return ["--bfile", prefix, "--pheno", f"{prefix}.pheno", "--covar", f"{prefix}.covar"]


def survscan(command, prefix):
    return [Path(sys.executable).with_name("survscan"), command, *study(prefix), "--time", "time", "--event", "event"]


def write_all(cohorts, folder):
    folder.mkdir(parents=True, exist_ok=True)
    # In another process, as a child's peak memory starts from its parent's.
    with multiprocessing.Pool(1) as pool:
        pool.starmap(Cohort.write, [(cohort, folder) for cohort in cohorts])
    os.sync()


@dataclass(frozen=True)
class Cohort:
    """An array has frequencies uniform from 1% and 0.5% missing calls; a sequence, log-uniform from 20 copies."""

    name: str
    people: int
    variants: int
    sequence: bool = False
    event_rate: float = 0.1
    highest: float = 0.5  # frequency

    def write(self, folder):
        """Write the files, unless an earlier run has."""
        prefix, rng = Path(folder) / self.name, np.random.default_rng(0)
        if Path(f"{prefix}.covar").exists():
            return
        ids = pd.DataFrame({"FID": [f"p{i}" for i in range(self.people)]}).assign(IID=lambda table: table.FID)
        Path(f"{prefix}.fam").write_text("".join(f"{name} {name} 0 0 2 -9\n" for name in ids.IID))
        Path(f"{prefix}.bim").write_text(
            "".join(f"1\trs{j}\t0\t{100 * j}\tA\tG\n" for j in range(1, self.variants + 1))
        )
        self._write_bed(Path(f"{prefix}.bed"), rng)

        covariates = pd.DataFrame(rng.normal(size=(self.people, len(COVARIATES))).round(5), columns=COVARIATES)
        follow_up = 1 - rng.random(self.people)
        share = rng.exponential(np.exp(-0.5 * covariates.C1)) / follow_up
        share /= np.quantile(share, self.event_rate)
        days = np.ceil(5000 * follow_up * share.clip(max=1)).astype(int)
        ids.assign(time=days, event=1 * (share <= 1)).to_csv(f"{prefix}.pheno", sep="\t", index=False)
        ids.join(covariates).to_csv(f"{prefix}.covar", sep="\t", index=False)

    def _write_bed(self, path, rng):
        """Draw each byte, four people at once, from a table of its distribution's quantiles."""
        spaced, lowest, missing = (np.geomspace, 10 / self.people, 0) if self.sequence else (np.linspace, 0.01, 0.005)
        tables = []
        for q in spaced(lowest, self.highest, FREQUENCIES):
            call = np.insert(np.array([q * q, 2 * q * (1 - q), (1 - q) ** 2]) * (1 - missing), 1, missing)
            byte = reduce(np.kron, [call] * 4)
            tables.append(np.searchsorted(byte.cumsum(), (np.arange(GRID) + 0.5) / GRID).astype(np.uint8))
        with path.open("wb") as bed:
            bed.write(bytes([0x6C, 0x1B, 0x01]))
            for k in rng.integers(0, FREQUENCIES, self.variants):
                bed.write(tables[k].take(rng.integers(0, GRID, -(-self.people // 4), np.uint16)))
