"""The less common forms of each genotype format, and files that change or are damaged."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import zstandard

from survscan.errors import InputError
from tests.genotype_files import all_calls, listed, matrix, opened, vcf_text, write_pgen
from tests.studies import write_genotypes

CALLS = np.array([[0, 1, 2], [1, 2, 0], [2, np.nan, 1], [0, 0, 1]])  # people by variants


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


def with_positions(option, *positions):
    """Write CALLS with these positions, and open the file."""
    numbered = list(enumerate(positions, 1))
    if option == "--bfile":
        write_genotypes("x", CALLS)
        Path("x.bim").write_text("".join(f"1 v{j} 0 {at} A G\n" for j, at in numbered))
    elif option == "--pfile":
        write_pgen("x", CALLS)
        Path("x.pvar").write_text("#CHROM POS ID REF ALT\n" + "".join(f"1 {at} v{j} G A\n" for j, at in numbered))
    else:
        text = vcf_text(["1 A GT 0/0"] * len(positions), 1)
        for j, at in numbered:
            text = text.replace(f"\t{j}\tv{j}", f"\t{at}\tv{j}")
        Path("x").write_text(text)
    return opened(option, "x")


@pytest.mark.parametrize(("option", "line"), [("--bfile", 2), ("--pfile", 3), ("--vcf", 12)])
def test_all_formats_read_positions_alike(option, line):
    genotypes = with_positions(option, "1e+05", "1.5e+07", "3000000000")
    assert listed(genotypes) == ["1 v1 A G 100000", "1 v2 A G 15000000", "1 v3 A G 3000000000"]
    for bad in ("70kb", "1.5", "NA"):
        with pytest.raises(InputError, match=f"line {line}: the position '{bad}' is not a whole number"):
            with_positions(option, 1, bad, 3)


PVAR = b"##note\n#CHROM\tPOS\tID\tREF\tALT\n1\t5\ta\tG\tA\n1\t6\tb\tG\tA\n1\t7\tc\tG\tA\n"


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(PVAR),
        zstandard.compress(PVAR[:40]) + zstandard.compress(PVAR[40:]),
        b"\xef\xbb\xbf" + PVAR.replace(b"\n", b"\r\n\r\n"),
        b"#CHROM ALT CM ID REF POS INFO\n1 A 0 a G 5 .\n1 A 0 b G 6 x y\n1 A 0 c G 7",
        b"1 a 0 5 A G\n1 b 0 6 A G\n1 c 0 7 A G\n",
        b"1 a 5 A G\n1 b 6 A G\n1 c 7 A G\n",
    ],
    ids=["gzip", "zstd", "windows", "other order", "as a bim", "five columns"],
)
def test_forms_of_a_pvar(content):
    write_pgen("x", CALLS)
    Path("x.pvar").write_bytes(content)
    assert listed(opened("--pfile", "x")) == ["1 a A G 5", "1 b A G 6", "1 c A G 7"]


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (PVAR.replace(b"1\t7", b"#CHROM\tPOS\tID\tREF\tALT\n1\t7"), "line 5: a header among the variants: '#CHROM"),
        (PVAR.replace(b"POS", b"BP"), "line 2: the header must have one column POS"),
        (PVAR.replace(b"b\tG\tA", b"b\tG\tA,"), "line 4: ALT must list"),
        (zstandard.FRAME_HEADER + b"\xff" * 20, "cannot read it"),
        (b"##note\n", "lists no variants"),
    ],
)
def test_a_bad_pvar_is_refused(content, why):
    write_pgen("x", CALLS)
    Path("x.pvar").write_bytes(content)
    with pytest.raises(InputError, match=f"x.pvar.*{why}"):
        opened("--pfile", "x")
