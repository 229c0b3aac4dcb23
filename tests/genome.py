"""A study of families on three chromosomes, as one fileset and as one for each, for scans that are split."""

import gzip
import itertools
from pathlib import Path

import numpy as np
import pytest

from survscan.scan.parts.journal import ScanFiles
from tests.pedigrees import NUCLEAR, SINGLE, Pedigrees, censor
from tests.studies import files, write_genotypes, write_study

PEOPLE = Pedigrees(((NUCLEAR, 60), (SINGLE, 63)))
CHROMOSOMES = np.repeat(["1", "2", "10"], [230, 37, 140])
OUTCOME = ["--pheno", "made.pheno", "--time", "time", "--event", "event", "--covar-name", "x"]
STUDY = ["--bfile", "made", *OUTCOME]


def write_genome():
    """Many variants are rare, and some have no copy, no call, or a large effect."""
    rng, count = np.random.default_rng(3), len(CHROMOSOMES)
    genotypes = PEOPLE.unlinked(rng, np.exp(rng.uniform(np.log(0.002), np.log(0.9), count))).T.astype(float)
    x = rng.normal(size=PEOPLE.people).round(2)
    time, event = censor(rng, PEOPLE.hazards(rng, 0.5) * np.exp(-x - genotypes[:, ::40].sum(axis=1) / 2), 0.7)
    genotypes[rng.random(genotypes.shape) < 0.03 * (rng.random(count) < 0.5)] = np.nan
    genotypes[:, 100] = np.nan
    write_study(genotypes, time=time, event=1 * event, x=x, y=rng.integers(0, 2, len(x)))
    write_fileset("made", genotypes, np.arange(count))
    for name in set(CHROMOSOMES):
        write_fileset(f"chr{name}", genotypes, np.flatnonzero(name == CHROMOSOMES))
    first, second, value = PEOPLE.pairs
    pairs = (f"p{i} p{j} {phi / 2}\n" for i, j, phi in zip(first, second, value, strict=True))
    Path("made.kin0").write_text("#IID1 IID2 KINSHIP\n" + "".join(pairs))
    genes = ((name, start) for start in range(0, 420_000, 9000) for name in ("2", "1", "10"))
    Path("genes").write_text("".join(f"{name} {start} {start + 14_000} g{name}.{start}\n" for name, start in genes))
    return genotypes


def write_fileset(prefix, genotypes, variants, people=None):
    people = np.arange(len(genotypes)) if people is None else people
    places = {"chromosome": CHROMOSOMES[variants], "bp_position": 1000 * (variants + 1)}
    names = {"iid": [f"p{i}" for i in people], "sid": [f"v{j}" for j in variants]}
    write_genotypes(prefix, genotypes[people][:, variants], **places, **names)


def tables(stem):
    """The text of each table of a finished scan, by the end of its name."""
    found = {name.removeprefix(f"{stem}."): text for name, text in files(f"{stem}.*").items()}
    found = {name.removesuffix(".gz"): gzip.decompress(x) if name.endswith(".gz") else x for name, x in found.items()}
    assert found["tsv"].count(b"\n") > 1
    return {end: found[end] for end in ("tsv", "skipped.tsv", "variants.tsv", "extremes.tsv") if end in found}


def split(survscan, *scan, count=3, out="part", study=STUDY):
    for number in range(1, count + 1):
        survscan.does(*scan, *study, "--parallel", number, count, "--out", out)
    return [f"{out}.{scan[0]}.{number}-of-{count}.tsv" for number in range(1, count + 1)]


def interrupt(survscan, *scan, after=3):
    def add(*arguments):
        if next(blocks) == after:
            raise KeyboardInterrupt
        real(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        blocks, real = itertools.count(), ScanFiles.add
        patch.setattr(ScanFiles, "add", add)
        assert survscan.call(*scan, "--out", "run") == 130
