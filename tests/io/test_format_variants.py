"""The less common forms of each genotype format, and files that change or are damaged."""

from pathlib import Path

import numpy as np
import pytest

from tests.genotype_files import all_calls, matrix, opened, vcf_text


def read_vcf(*records, dosage=None, version="4.2"):
    people = len(records[0].split()) - 3
    Path("x.vcf").write_text(vcf_text(records, people).replace("VCFv4.2", f"VCFv{version}"))
    return opened("--vcf", "x.vcf", dosage=dosage)


@pytest.mark.parametrize("chromosome", ["X", "Y", "MT"])
def test_a_male_called_heterozygous_leaves_the_others_haploid(chromosome, caplog):
    """The last record is as plink2 exports three males with the dosages 0.02, 0.48 and 0.8."""
    sure = ["X A GT:DS 0:0 1:1 1:1 0/0:0"] * 2
    genotypes = read_vcf(*sure, f"{chromosome} A GT:DS 0:0.02 0/1:0.96 .:0.8 ./.:.", dosage="DS")
    np.testing.assert_allclose(matrix(genotypes)[2], [0.04, 0.96, 1.6, np.nan], rtol=1e-6)
    assert all_calls(genotypes).total_copies[2] == 3
    assert "both haploid and diploid" not in caplog.text


def test_a_male_with_no_sure_call_is_male():
    doubtful = ["X A GT:DS 0:0 .:0.25 ./.:0.25"] * 2
    genotypes = read_vcf(*doubtful, "X A GT:DS 1:1 0/1:1 0/1:1", dosage="DS")
    assert list(genotypes.people.sexes) == [1, 1, 2]
    np.testing.assert_array_equal(matrix(genotypes)[0], [0, 0.5, 0.25])
