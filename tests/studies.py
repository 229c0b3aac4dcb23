"""The committed study, and ways to write others."""

from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd

TESTDATA = Path(__file__).parent.parent / "testdata"
TRIAL, PHENO = TESTDATA / "trial", TESTDATA / "trial.pheno"

MONTHS = ["--time", "months", "--event", "died"]
# The designs of tests/reference/cox.R.
DESIGNS = {
    "unadjusted": MONTHS,
    "adjusted": [*MONTHS, "--covar-name", "age,sex,site,PC1-PC2"],
    "breslow": [*MONTHS, "--covar-name", "age,sex,site,PC1-PC2", "--ties", "breslow"],
    "untied": ["--time", "years", "--event", "died", "--covar-name", "age,PC1"],
    "full": [*MONTHS, "--entry", "entry", "--covar-name", "age,site,PC1", "--strata", "arm,sex"],
    "pairs": [*MONTHS, "--covar-name", "PC1", "--strata", "FID"],
    "cause": [
        "--time",
        "months",
        "--event",
        "cause",
        "--event-value",
        "heart",
        "--covar-name",
        "arm",
        "--factor",
        "arm",
    ],
    "square": [*MONTHS, "--covar-name", "born,born2"],
    "eventless": [*MONTHS, "--covar-name", "PC1,clinic"],
}
PLAIN = ["--tail", "normal", "--refit-below", 0, "--mac", 1]


def trial(design="adjusted", pheno=PHENO, bfile=TRIAL):
    return ["--bfile", bfile, "--pheno", pheno, *DESIGNS[design]]


def files(pattern="*"):
    return {path.name: path.read_bytes() for path in Path().glob(pattern) if path.is_file()}


def read_table(path):
    text = {"CHR": str, "SNP": str, "SET": str, "FID": str, "IID": str, "HAPLOTYPE": str}
    return pd.read_csv(path, sep="\t", dtype=text, na_values=["NA"], keep_default_na=False)


def expected(part, design):
    table = read_table(TESTDATA / "expected" / f"{part}.tsv")
    return table[design == table.DESIGN].drop(columns="DESIGN").reset_index(drop=True)


def write_table(path, table):
    table.to_csv(path, sep="\t", index=False, na_rep="NA")
    return path


def read_genotypes(prefix):
    """People by variants, with the people's IDs."""
    with bed_reader.open_bed(f"{prefix}.bed", num_threads=1) as bed:
        return bed.read(dtype="float64"), {"fid": bed.fid, "iid": bed.iid}


def write_genotypes(prefix, genotypes, **properties):
    people, variants = genotypes.shape
    defaults = {"iid": [f"p{i}" for i in range(people)], "sid": [f"v{j + 1}" for j in range(variants)]}
    bed_reader.to_bed(f"{prefix}.bed", np.ascontiguousarray(genotypes, float), defaults | properties, num_threads=1)
    return prefix


def write_study(genotypes, prefix="made", **columns):
    """Write a fileset and a table with `time`, `event` and other columns; return the options that name them."""
    write_genotypes(prefix, genotypes)
    write_table(f"{prefix}.pheno", pd.DataFrame({"IID": [f"p{i}" for i in range(len(genotypes))], **columns}))
    return ["--bfile", prefix, "--pheno", f"{prefix}.pheno", "--time", "time", "--event", "event"]


def assert_equals_r(got, design):
    """A table made with PLAIN, to the six digits that it is written with."""
    want = expected("variants", design)
    assert list(got.dropna(subset="P").SNP) == list(want.SNP)
    got = got.set_index("SNP").loc[want.SNP].reset_index()
    for column in ("MAC", "N", "N_EVENT"):
        assert list(got[column]) == list(want[column])
    for column in ("EAF", "SE"):
        np.testing.assert_allclose(got[column], want[column], rtol=6e-6)
    np.testing.assert_allclose(got.BETA / want.SE, want.BETA / want.SE, rtol=6e-6, atol=1e-6)
    np.testing.assert_allclose(got.CHISQ, want.CHISQ, rtol=6e-6, atol=1e-6)
    np.testing.assert_allclose(np.log(got.P), np.log(want.P), rtol=2e-6, atol=6e-6)
