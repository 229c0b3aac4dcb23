"""Every command reads its files through the same readers, and so gives the same result and the same errors."""

import gzip
import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.studies import PHENO, TRIAL, files, read_genotypes, read_table, write_genotypes, write_study, write_table

TABLE = read_table(PHENO)
PEOPLE = ["--bfile", "study", "--keep", "keep", "--remove", "remove"]
VARIANTS = ["--extract", "extract", "--exclude", "exclude"]
OUTCOME = ["--pheno", "pheno", "--time", "months", "--event", "died"]
COMMANDS = {
    "null": [*PEOPLE, *OUTCOME, "--covar", "covar", "--incidence", "incidence"],
    "assoc": [*PEOPLE, *VARIANTS, *OUTCOME, "--covar", "covar", "--kinship", "kinship"],
    "sets": [*PEOPLE, *VARIANTS, *OUTCOME, "--covar", "covar", "--sets", "sets", "--weights", "weights"],
    "permute": [*PEOPLE, *VARIANTS, *OUTCOME, "--covar", "covar", "--resamples", 200],
    "curves": [*PEOPLE, *VARIANTS, *OUTCOME, "--incidence", "incidence", "--resamples", 20],
    "haplo": [*PEOPLE, *VARIANTS, *OUTCOME, "--covar", "covar", "--sets", "sets"],
    "kinship": [*PEOPLE, "--exclude", "exclude"],
}
FILES = {
    "pheno": TABLE[["FID", "IID", "months", "died"]],
    "covar": TABLE[["FID", "IID", "PC1", "age"]].assign(site=TABLE.site.replace("Cork", "Créteil")),
    "keep": TABLE[["FID", "IID"]][20:],
    "remove": TABLE[["IID"]][::9],
    "extract": pd.DataFrame({"SNP": [f"v{k}" for k in range(21, 31)]}),
    "exclude": pd.DataFrame({"SNP": ["v22"], "P": [0.5]}),
    "sets": pd.DataFrame({"CHR": [2, 2], "START": [21000, 26000], "END": [24000, 27000], "GENE": ["A", "Bé"]}),
    "weights": pd.DataFrame({"SNP": [f"v{k}" for k in range(21, 31)], "WEIGHT": np.arange(1, 11) / 4}),
    "incidence": pd.DataFrame({"START": [0, 12.5], "END": [12.5, 1000], "RATE": [0.01, 0.02]}),
    "kinship": pd.DataFrame({"#IID1": TABLE.IID[:50], "IID2": TABLE.IID[50:100].values, "KINSHIP": 0.25}),
}


def from_excel(table):
    text = table.to_csv(sep=";", decimal=",", index=False, na_rep="#N/A", lineterminator=";\r\n")
    return f"Export of the study;;\r\n;;\r\n{text};;\r\n".encode("cp1252")


def from_r(table):
    return gzip.compress(table.to_csv(sep=" ", quoting=2, na_rep="NA", index_label=False).encode("utf-16"))


@pytest.fixture(autouse=True)
def clean_files(scratch_folder):
    for ending in "bed", "bim", "fam":
        Path(f"study.{ending}").write_bytes(Path(f"{TRIAL}.{ending}").read_bytes())
    for name, table in FILES.items():
        write_table(name, table)


def results(survscan, command):
    scale = ["--kinship-scale", "kinship"] * (command == "assoc")
    survscan.does(command, *COMMANDS[command], *scale, "--out", "run")
    found = {name: content for name, content in files("run.*").items() if name.endswith((".tsv", ".kin0"))}
    assert max(content.count(b"\n") for content in found.values()) > 2
    return found


@pytest.mark.parametrize("command", COMMANDS)
def test_ordinary_files_give_the_clean_result(survscan, command):
    want = results(survscan, command)
    Path("study.bim").write_text(Path("study.bim").read_text().replace("\t", "  "), newline="\r\n")
    Path("study.fam").write_text(Path("study.fam").read_text().replace(" ", "\t"), newline="\r\n")
    for form in from_excel, from_r:
        for name, table in FILES.items():
            Path(name).write_bytes(form(table))
        assert results(survscan, command) == want


@pytest.mark.parametrize("command", COMMANDS)
def test_losses_are_counted_on_standard_error(survscan, command):
    Path("remove").write_text("stranger\n001\n")
    results(survscan, command)
    assert "379 people left: 24 are not in keep ('f" in survscan.messages
    assert "378 people left: 1 are in remove ('f1 001')" in survscan.messages
    assert "1 rows of remove match no" in survscan.messages and "('stranger')" in survscan.messages
    assert command == "kinship" or re.search(r"people left: [13] have a missing value \(.*'f70 140'", survscan.messages)


FAULTS = {
    "keep": ("x y\n", ["'x y'", "'f1 001'"]),
    "pheno": (FILES["pheno"].assign(died=TABLE.died + 1).to_csv(), ["'died'", "--event-value"]),
    "covar": (FILES["covar"].to_csv().replace(",60.0,", ",6O,"), ["'age'", "'6O'"]),
    "extract": ("rs1\n", ["'rs1'", "'v1'"]),
    "incidence": ("0 10 0.1\n11 1000 0.1\n", ["line 2", "starts at 11"]),
    "sets": ("2 5 1 A\n", ["line 1", "after the end"]),
    "study.bed": ("l\x1b\x01", ["cut short"]),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_ambiguous_files_get_their_cause(survscan, command):
    for name in FAULTS.keys() & {"study.bed", *COMMANDS[command]}:
        clean, (content, naming) = Path(name).read_bytes(), FAULTS[name]
        Path(name).write_text(content)
        survscan.refuses(*COMMANDS[command], command=command, code=3, naming=[name, *naming])
        Path(name).write_bytes(clean)


def test_every_file_may_be_a_pipe(survscan):
    want = results(survscan, "sets")["run.sets.tsv"]
    words = [f"<(cat {word})" if word in FILES else word for word in COMMANDS["sets"]]
    command = f"'{survscan.executable}' sets {' '.join(words)} --out -"
    assert subprocess.run(["bash", "-c", command], capture_output=True, timeout=300, check=True).stdout == want


@pytest.mark.parametrize(
    "scan", [["assoc"], ["permute", "--resamples", 200], ["curves", "--resamples", 20]], ids=lambda scan: scan[0]
)
@pytest.mark.parametrize("least", [0, 5])
def test_degenerate_variants_are_each_accounted_for(survscan, scan, least):
    genotypes, ids = read_genotypes(TRIAL)
    good = np.nan_to_num(genotypes[:, 25])
    write_genotypes("odd", np.column_stack([good, np.nan * good, 0 * good, 0 * good + 1, 0 * good + 2]), **ids)
    tested = survscan.table(*scan, "--bfile", "odd", *OUTCOME, "--mac", least)
    skipped = read_table(f"run.{scan[0]}.skipped.tsv")
    assert sorted([*tested.SNP, *skipped.SNP]) == ["v1", "v2", "v3", "v4", "v5"]
    assert list(tested.dropna(subset="P").SNP) == list(tested.SNP[tested.STATUS == "OK"]) == ["v1"]


@pytest.mark.parametrize("command", ["sets", "haplo"])
def test_empty_single_and_copied_sets_each_give_a_row(survscan, command):
    rng = np.random.default_rng(0)
    study = write_study(rng.binomial(2, 0.3, (200, 1)).repeat(3, axis=1), time=rng.random(200), event=1)
    Path("genes").write_text("empty END one v1 END copies v1 v2 v3 END")
    got = survscan.table(command, *study, "--sets", "genes").groupby("SET", sort=False).first()
    assert dict(got.STATUS) == {"empty": "EMPTY", "one": "OK", "copies": "OK"}
    assert got.P["copies"] == pytest.approx(got.P["one"], rel=1e-4)
