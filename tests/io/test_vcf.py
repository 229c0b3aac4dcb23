import gzip
import os
import re
import threading
from pathlib import Path

import numpy as np
import pytest

from survscan.errors import InputError
from survscan.io.genotypes import vcf
from tests.genotype_files import all_calls, converted, listed, matrix, opened, vcf_text, write_vcf

NAN = np.nan
SOUND = "1 A GT 0/0 0/1 1/1"


def read(*records, dosage=None, binary=False):
    Path("x.vcf").write_text(vcf_text(records, 3))
    return opened("--vcf", converted("x.vcf", "x.bcf", "wb") if binary else "x.vcf", dosage=dosage)


@pytest.fixture(params=[False, True], ids=["text", "bcf"])
def binary(request):
    return request.param


@pytest.mark.parametrize(
    ("record", "field", "want"),
    [
        ("1 A GT 0|1 1|0 1|1", None, [[1, 1, 2]]),
        ("1 A GT ./. . ./1", None, [[NAN] * 3]),
        ("1 A GT 1 0 0/1", None, [[2, 0, 1]]),
        ("1 A,T GT 1/2 2/2 0/1", None, [[1, 0, 1], [1, 2, 0]]),
        ("1 . GT 0/0 0/0 ./.", None, [[0, 0, NAN]]),
        ("1 A GT:DS 0/0:0.25 ./.:1.5 1/1", "DS", [[0.25, 1.5, 2]]),
        ("1 A GT:DS 0/0:. ./.:. 1/1:2.001", "DS", [[0, NAN, 2]]),
        ("1 A GT 0/0 0/1 1/1", "DS", [[0, 1, 2]]),
        ("1 A DS 0.5 . 2", "DS", [[0.5, NAN, 2]]),
        ("1 A,T GT:DS 0/1:0.75,0.25 2/2:0,2 ./.:.", "DS", [[0.75, 0, NAN], [0.25, 2, NAN]]),
        ("X A GT:DS 1:0.75 .:0.25 0/1:0.75", "DS", [[1.5, 0.5, 0.75]]),
        ("1 A GP 0.5,0.25,0.25 0,0,0 .", "GP", [[0.75, NAN, NAN]]),
        ("X A GP 0.25,0.75 0,0.5,0.5 1,0", "GP", [[1.5, 1.5, 0]]),
        ("1 A,T GT:GP 0/1:0,1,0,.,.,. 1/1:0,0,1,.,.,. 0/2:0,.,.,1,.,0", "GP", [[1, 2, 0], [0, 0, 1]]),  # merged
        ("1 A GT:GP 0/0:0,0,0.01 0/1:0,0.5,0 ./.:0.01,0,0", "GP", [[0, 1, NAN]]),  # split
        ("X A,T GP 0,0.5,0,0,0.5,0 0,0,0.25,0.75,0,0 0,0,1", "GP", [[1, 0.5, 0], [0.5, 0.75, 2]]),
    ],
)
def test_genotypes(record, field, want, binary):
    np.testing.assert_array_equal(matrix(read(record, dosage=field, binary=binary)), want)


def test_a_row_for_each_alt_allele(binary):
    long = "ACGT" * 80
    genotypes = read(SOUND, f"2 A,{long},* GT 0/3 1/2 2/2", binary=binary)
    assert listed(genotypes) == ["1 v1 A G 1", "2 v2 A G 2", f"2 v2 {long} G 2", "2 v2 * G 2"]
    assert list(genotypes.calls(np.array([2, 3]), all_calls(genotypes).sample).effect_copies) == [3, 1]


def test_sex_and_pseudo_autosomal_regions_come_from_ploidy(binary):
    records = "X A GT 0/1 1/1 0/1", "X A GT 1 0 0/1", "X A GT 1 . .", "Y A GT 1 0 .", "MT A GT 1 1 0"
    genotypes = read(*records, binary=binary)
    assert list(genotypes.people.sexes) == [1, 1, 2]
    calls = all_calls(genotypes)
    assert (list(calls.effect_copies), list(calls.total_copies)) == ([4, 2, 1, 1, 2], [6, 4, 1, 2, 3])


def test_a_lone_dot_of_a_female_stands_for_two():
    genotypes = read("X A GT:DS 1:1 0:0 0/1:1", "X A GT:DS 1:1 .:0.25 .:0.75", dosage="DS")
    np.testing.assert_array_equal(matrix(genotypes)[1], [2, 0.5, 0.75])


def test_two_dots_of_a_male_stand_for_one():
    genotypes = read(*["X A GT:DS 1:1 0:0 0/1:1"] * 2, "X A GT:DS 1:1 ./.:0.75 ./.:0.75", dosage="DS")
    np.testing.assert_array_equal(matrix(genotypes)[2], [2, 1.5, 0.75])


def test_three_probabilities_of_three_alleles_do_not_make_a_call_haploid():
    assert list(all_calls(read("1 A,T GT:GP 0/0:1,0,0 0/1:0,1,0 0/2:0,1,0", dosage="GP")).unreadable) == [True] * 2


def test_a_deletion_makes_nobody_male(caplog):
    assert list(read(*["X A GT 0 0/1 0/1"] * 5, "X A GT 0 0/1 1").people.sexes) == [1, 2, 2]
    assert "1 people are both haploid and diploid on X in x.vcf, and count as they mostly are ('p2')" in caplog.text
    assert list(read(*["X A GT 0/0 0/1 0/1"] * 5, "X A GT 0/0 0/1 1").people.sexes) == [0, 0, 0]


def test_a_pseudo_autosomal_region_in_its_own_file():
    Path("par.vcf").write_text(vcf_text(["X A GT 0/1 0/1 0/0"], 3))
    Path("rest.vcf").write_text(vcf_text(["X A GT 0 1 0/1"], 3))
    calls = all_calls(opened("--vcf", "{par,rest}.vcf"))
    assert (list(calls.effect_copies), list(calls.total_copies)) == ([2, 2], [6, 4])


def test_a_file_of_haplotype_dosages_is_refused():
    Path("x.vcf").write_text(re.sub("ID=(GT|DS|GP)", "ID=HDS", vcf_text(["1 A HDS 0,0 0,1 1,1"], 3)))
    with pytest.raises(InputError, match=r"no FORMAT field GT.*plink2 --vcf FILE dosage=HDS"):
        opened("--vcf", "x.vcf")


@pytest.mark.parametrize(
    ("record", "field", "why"),
    [
        ("1 A GT 0/0 0/1", None, "it has 2 people, and the header 3"),
        ("1 A GT 0/0 0/1 0/0 0/0", None, "it has 4 people"),
        ("1 A GT 0/0 0/x 0/0", None, "not as the VCF specification"),
        ("1 A GT 0/0 0/2 0/0", None, "the allele 2"),
        ("1 A GT 0/0 0/1/1 0/0", None, "more than two copies"),
        ("1 A DP 1 2 3", None, "it has no GT"),
        ("1 A GT:DS 0/0:0 0/1:2.5 0/0:0", "DS", "a DS is 2.5"),
        ("1 A GT:DS 0/0:0 0/1:-1 0/0:0", "DS", "a DS is -1"),
        ("1 A GT:DS 0/0:0 0/1:one 0/0:0", "DS", "not as the VCF specification"),
        ("1 A GT:DS 0/0:0 0/1:1,1 0/0:0", "DS", "2 values, for 1 ALT"),
        ("X A GT:DS 0:0 1:2 0/0:0", "DS", "a DS is 2"),
        ("X A DS 0 1 2", "DS", "no GT to tell"),
        ("1 A GP 0,30,60 1,0,0 1,0,0", "GP", "add up to 90"),
        ("1 A GP 1,0,0,0 1,0,0 1,0,0", "GP", "has 4 values, where two copies need 3"),
    ],
)
def test_a_broken_record_costs_only_itself(record, field, why, caplog):
    genotypes = read(SOUND, record, SOUND, dosage=field)
    assert list(all_calls(genotypes).unreadable) == [False, True, False]
    np.testing.assert_array_equal(matrix(genotypes), [[0, 1, 2], [NAN] * 3, [0, 1, 2]])
    assert "'v2' at" in caplog.text
    assert why in caplog.text


def test_faults_in_fields_that_are_not_read_cost_nothing():
    text = vcf_text(["7 A GT:DS:AD 0/0:x:1,2 0/1 1/1:.:?"], 3).replace(".\t.\t.", "high\tlow\tAF=;;x")
    Path("x.vcf").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig") + b"\r\n")
    np.testing.assert_array_equal(matrix(opened("--vcf", "x.vcf")), [[0, 1, 2]])


class TestStorage:
    @pytest.fixture
    def calls(self, monkeypatch):
        """Enough for many blocks of bgzip, and many lots."""
        monkeypatch.setattr(vcf, "_PARSED_AT_ONCE", 50_000)
        calls = np.random.default_rng(3).integers(0, 3, (1000, 90)).astype(float)
        write_vcf("x.vcf", calls)
        return calls.T

    def check(self, path, calls):
        genotypes, some = opened("--vcf", path), np.array([0, 1, 16, 17, 18, 50, 89])
        np.testing.assert_array_equal(matrix(genotypes), calls)
        assert list(genotypes.calls(some, all_calls(genotypes).sample).effect_copies) == list(calls[some].sum(axis=1))

    @pytest.mark.parametrize("mode", ["w", "wz", "wb", "wb0", "wbu"])
    def test_from_htslib(self, calls, mode):
        self.check(converted("x.vcf", "other", mode), calls)

    def test_plain_gzip(self, calls):
        Path("x.gz").write_bytes(gzip.compress(Path("x.vcf").read_bytes()))
        self.check("x.gz", calls)

    @pytest.mark.parametrize("mode", ["w", "wb"])
    def test_pipe(self, calls, mode):
        content = Path(converted("x.vcf", "other", mode)).read_bytes()
        os.mkfifo("pipe")
        threading.Thread(target=Path("pipe").write_bytes, args=(content,), daemon=True).start()
        self.check("pipe", calls)

    @pytest.mark.parametrize(("mode", "lost"), [("w", 9), ("wz", 28), ("wz", 99), ("wb", 28), ("wbu", 9)])
    def test_cut_short(self, calls, mode, lost):
        Path("cut").write_bytes(Path(converted("x.vcf", "other", mode)).read_bytes()[:-lost])
        with pytest.raises(InputError, match=r"cut.*cut short"):
            opened("--vcf", "cut")

    def test_any_change_shows_in_the_digest(self, calls):
        before, text = opened("--vcf", "x.vcf").digest, Path("x.vcf").read_text()
        assert opened("--vcf", "x.vcf", dosage="DS").digest != before
        Path("x.vcf").write_text(text[:200_000] + text[200_000:].replace("0/0", "1/1", 1))
        assert opened("--vcf", "x.vcf").digest != before


@pytest.mark.parametrize(
    ("old", "new", "field", "why"),
    [
        ("##fileformat=VCFv4.2", "CHR POS", None, "starts with 'CHR POS"),
        ("\tFORMAT\tp0\tp1\tp2", "", None, "must end in #CHROM to FORMAT and the people"),
        ("p2", "p0", None, "people 1 and 3 both have the ID 'p0'"),
        ("\t1\tv1", "\tone\tv1", None, "line 11: the position 'one'"),
        ("1\t1\tv1", "##fileformat=VCFv4.2\n1\t1\tv1", None, "line 11: this is not a record"),
        ("ID=DS", "ID=XX", "DS", "no FORMAT field DS. To read its genotypes, give --dosage GP"),
        ("ID=GT", "ID=XX", None, "no FORMAT field GT. To read its genotypes, give --dosage DS or --dosage GP"),
        ("1\t1\tv1\tG\tA\t.\t.\t.\tGT\t0/0\t0/1\t1/1\n", "", None, "lists no variants"),
    ],
)
def test_refused_files(old, new, field, why):
    Path("x.vcf").write_text(vcf_text([SOUND], 3).replace(old, new))
    with pytest.raises(InputError, match=f"x.vcf.*{why}"):
        opened("--vcf", "x.vcf", dosage=field)
