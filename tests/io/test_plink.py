import shutil
from pathlib import Path

import numpy as np
import pytest

from survscan.errors import InputError
from survscan.genotypes.calls import AnalysedPeople
from survscan.io.genotypes import plink1
from survscan.io.genotypes.plink1 import PlinkFileset
from tests.studies import TRIAL, read_genotypes, trial

BED, BIM, FAM = (TRIAL.with_suffix(suffix).read_bytes() for suffix in (".bed", ".bim", ".fam"))


def fileset(**changed):
    for suffix in ("bed", "bim", "fam"):
        shutil.copy(f"{TRIAL}.{suffix}", f"mine.{suffix}")
    for suffix, content in changed.items():
        Path(f"mine.{suffix}").write_bytes(content)
    return trial(bfile="mine")


def test_calls_equal_bed_reader():
    rng = np.random.default_rng(0)
    people, numbers, event = rng.permutation(403)[:300], np.flatnonzero(rng.random(80) < 0.6), rng.random(300) < 0.4
    sample = AnalysedPeople(people, 403, event)
    calls, want = PlinkFileset(str(TRIAL)).calls(numbers, sample), read_genotypes(TRIAL)[0][people][:, numbers]
    np.testing.assert_array_equal(calls.effect_copies, np.nansum(want, axis=0))
    np.testing.assert_array_equal(calls.people_called, np.isfinite(want).sum(axis=0))
    np.testing.assert_array_equal(calls.events_called, np.isfinite(want[event]).sum(axis=0))
    centred = np.column_stack([calls.centred_genotype(j) for j in range(len(numbers))])
    np.testing.assert_allclose(centred, want - np.nanmean(want, axis=0))
    values = rng.random(300)
    sums = [values @ group for group in (want == 2, np.isnan(want), want == 1, want == 0)]
    np.testing.assert_allclose(calls.sums_by_code(sample.in_file_order(values)).T, sums)


ORDINARY = {
    "spaces": {"bim": BIM.replace(b"\t", b"  "), "fam": FAM.replace(b" ", b"\t ")},
    "windows": {"bim": b"\xef\xbb\xbf" + BIM.replace(b"\n", b"\r\n"), "fam": FAM.replace(b"\n", b"\r\n")},
    "blank lines": {"bim": b"\n" + BIM.replace(b"\n", b"\n \n"), "fam": FAM + b"\n\n"},
    "no last newline": {"bim": BIM.rstrip(), "fam": FAM.rstrip()},
    "position from R": {"bim": BIM.replace(b"\t10000\t", b"\t1e+04\t")},
    "other padding": {"bed": BED[:103] + bytes([BED[103] & 0x3F | 0x40]) + BED[104:]},
}


@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_fileset(survscan, form, monkeypatch):
    want = survscan.assoc(*trial())
    monkeypatch.setattr(plink1, "_CHUNK", 100)
    assert survscan.assoc(*fileset(**ORDINARY[form])).equals(want)


def test_names_are_printed_as_given(survscan):
    lines = b"chr1 . 0 5 A C\nchr1 . 0 5 <DEL> CAT\nPAR1 1:5:A:C;rs9 0 0 0 C\nHLA-A 007 0 3000000000 a *\n"
    survscan.assoc(*fileset(bim=lines, bed=BED[: 3 + 4 * 101]))
    rows = [line.split("\t")[:5] for line in Path("run.assoc.tsv").read_text().splitlines()[1:]]
    assert rows == [[f[0], f[3], f[1], f[4], f[5]] for f in map(str.split, lines.decode().splitlines())]


def test_prefix_may_have_the_extension(survscan):
    assert survscan.assoc(*trial(bfile=f"{TRIAL}.bed")).equals(survscan.assoc(*trial()))


REFUSED = {
    "cut": ({"bed": BED[:-1]}, ["mine.bed", "8,082 bytes", "8,083", "403 people", "80 variants"]),
    "long": ({"bed": BED + b"\0"}, ["mine.bed", "8,084 bytes"]),
    "magic": ({"bed": b"##f" + BED[3:]}, ["mine.bed", "23 23 66"]),
    "sample-major": ({"bed": BED[:2] + b"\0" + BED[3:]}, ["mine.bed", "sample-major"]),
    "empty bed": ({"bed": b""}, ["mine.bed", "empty"]),
    "empty bim": ({"bim": b"\n"}, ["mine.bim", "no variants"]),
    "empty fam": ({"fam": b""}, ["mine.fam", "no people"]),
    "bim fields": ({"bim": b"\n" + BIM.replace(b"v70\t0", b"v70")}, ["mine.bim, line 71", "5 fields", "v70"]),
    "position": ({"bim": BIM.replace(b"\t70000", b"\t70kb")}, ["mine.bim, line 70", "'70kb'"]),
    "fam fields": ({"fam": FAM.replace(b"f2 003 0 0", b"f2 003")}, ["mine.fam, line 3", "4 fields", "003"]),
    "fam twice": ({"fam": FAM.replace(b"f2 004", b"f2 003")}, ["mine.fam, lines 3 and 4", "f2 003"]),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_bad_fileset_is_refused_before_any_fit(survscan, fault, monkeypatch):
    monkeypatch.setattr(plink1, "_CHUNK", 100)
    survscan.refuses(*fileset(**REFUSED[fault][0]), code=3, naming=REFUSED[fault][1])
    assert "Null model" not in survscan.messages


def test_absent_file(survscan):
    survscan.refuses(*trial(bfile="nowhere"), code=3, naming=["nowhere.bed", "No such file"])


def test_file_that_shrinks_during_the_run():
    fileset()
    opened = PlinkFileset("mine")
    Path("mine.bed").write_bytes(BED[:1000])
    with pytest.raises(InputError, match=r"mine\.bed: the file now ends at byte 1,000"):
        opened.calls(np.arange(80), AnalysedPeople(np.arange(403), 403, np.ones(403, bool)))
