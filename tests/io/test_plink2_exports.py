"""One study in each format that plink2 writes, against plink2's own dosages, counts and hard calls."""

import numpy as np
import pandas as pd
import pytest

from tests.genotype_files import all_calls, listed, matrix, opened
from tests.studies import TESTDATA

FOLDER = TESTDATA / "imputed"
SAMPLE = str(FOLDER / "v12.sample")
SOURCES = {
    "pgen": ("--pfile", "study", {}),
    "bgen 1.1": ("--bgen", "v11.bgen", {"sample": SAMPLE}),
    "bgen 1.2": ("--bgen", "v12.bgen", {"sample": SAMPLE}),
    "bgen 1.3 with ALT first, and sex from ploidy": ("--bgen", "v13.bgen", {"ref_last": True}),
    "vcf": ("--vcf", "ds.vcf.gz", {"dosage": "DS"}),
    "bcf": ("--vcf", "forced.bcf", {"dosage": "DS"}),
    "probabilities": ("--vcf", "gp.vcf.gz", {"dosage": "GP"}),
}


def table(name):
    return pd.read_csv(FOLDER / name, sep="\t")


@pytest.fixture(params=SOURCES)
def genotypes(request):
    option, name, settings = SOURCES[request.param]
    return opened(option, FOLDER / name, **settings)


def test_variants(genotypes):
    want = table("study.traw")
    assert [line.split()[1:] for line in listed(genotypes)] == [
        [x.SNP, x.ALT, x.COUNTED, str(x.POS)] for x in want.itertuples()
    ]


def test_dosages(genotypes):
    np.testing.assert_allclose(matrix(genotypes), 2 - table("study.traw").iloc[:, 6:], atol=1e-3)


def test_sexes(genotypes):
    assert list(genotypes.people.sexes) == list(table("study.psam").SEX)


def test_frequencies_count_a_haploid_once(genotypes):
    calls, want = all_calls(genotypes), table("study.afreq")
    assert list(calls.total_copies) == list(want.OBS_CT)
    np.testing.assert_allclose(calls.effect_frequency, want.ALT_FREQS, atol=1e-4)


def test_info(genotypes):
    np.testing.assert_allclose(all_calls(genotypes).imputation_r2[:8], table("autosomal.afreq").MACH_R2, atol=2e-4)


def test_hard_calls(genotypes):
    np.testing.assert_array_equal(matrix(genotypes.with_hard_calls(0.1)), matrix(opened("--bfile", FOLDER / "hard")))


@pytest.mark.parametrize("name", ["ds.vcf.gz", "forced.bcf"])
def test_calls_of_a_vcf_with_dosages(name, caplog):
    np.testing.assert_array_equal(matrix(opened("--vcf", FOLDER / name)), matrix(opened("--bfile", FOLDER / "hard")))
    assert "give --dosage DS" in caplog.text
