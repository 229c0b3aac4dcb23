"""The less common forms of each genotype format, and files that change or are damaged."""

import gzip
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pgenlib
import pytest
import zstandard

from survscan.errors import InputError
from tests.genotype_files import (
    all_calls,
    listed,
    matrix,
    names,
    opened,
    probabilities,
    vcf_text,
    write_bgen,
    write_pgen,
    write_records,
    write_vcf,
)
from tests.studies import TRIAL, trial, write_genotypes, write_study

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


@pytest.mark.parametrize("option", ["--bfile", "--pfile"])
@pytest.mark.parametrize("positions", [(-1, 2, 3), (1, -2, 3), (1, 2, -3), (-1, -2, 3)])
def test_a_negative_position_excludes_a_variant(option, positions, caplog):
    genotypes = with_positions(option, *positions)
    assert listed(genotypes) == [f"1 v{at} A G {at}" for at in positions if at > 0]
    np.testing.assert_array_equal(matrix(genotypes), CALLS.T[np.array(positions) > 0])
    assert "have a negative position" in caplog.text


@pytest.mark.parametrize("option", ["--bfile", "--pfile"])
def test_a_file_of_excluded_variants_is_refused(option):
    with pytest.raises(InputError, match="every position is negative"):
        with_positions(option, -1, -2, -3)


def test_an_excluded_variant_leaves_the_others_on_their_chromosomes():
    write_genotypes("x", CALLS)
    Path("x.bim").write_text("Y a 0 -1 A G\n1 b 0 2 A G\nX c 0 3 A G\n")
    assert opened("--bfile", "x").chromosome_runs == [("1", 0), ("X", 1)]


def test_an_excluded_record_with_three_alleles():
    write_pgen("x", CALLS[:2])
    with pgenlib.PgenWriter(b"x.pgen", 2, 3, False, allele_ct_limit=3) as writer:
        writer.append_alleles(np.array([0, 2, 1, 2], np.int32), False, 3)
        writer.append_alleles(np.array([0, 1, 1, 1], np.int32), False, 2)
        writer.append_alleles(np.array([2, 2, 0, 1], np.int32), False, 3)
    Path("x.pvar").write_text("#CHROM POS ID REF ALT\n1 -5 a G A,T\n1 6 b G A\n1 7 c G A,T\n")
    np.testing.assert_array_equal(matrix(opened("--pfile", "x")), [[1, 2], [0, 1], [2, 0]])


def test_a_bim_and_a_fam_of_five_columns(survscan):
    want = survscan.assoc(*trial())
    Path("x.bed").write_bytes(TRIAL.with_suffix(".bed").read_bytes())
    for suffix, dropped in {".bim": 2, ".fam": 5}.items():
        rows = map(str.split, TRIAL.with_suffix(suffix).read_text().splitlines())
        Path(f"x{suffix}").write_text("".join(" ".join(row[:dropped] + row[dropped + 1 :]) + "\n" for row in rows))
    assert survscan.assoc(*trial(bfile="x")).equals(want)
    assert "x.fam has five columns" in survscan.messages


@pytest.mark.parametrize(
    ("name", "text", "why"),
    [
        ("x.bim", "1 a 0 100 A\n1 b 0 200 A\n1 c 0 300 A\n", "line 1: 5 fields, where a .bim has 6"),
        ("x.bim", "1 a 1 A G\n1 b 0 2 A G\n1 c 3 A G\n", "line 2: 6 fields, where the first line has 5"),
        ("x.fam", "a 0 0 1 -9\nf b 0 0 1 -9\n", "line 2: 6 fields, where line 1 has 5"),
    ],
)
def test_a_lost_field_does_not_pass_for_five_columns(name, text, why):
    write_genotypes("x", CALLS)
    Path(name).write_text(text)
    with pytest.raises(InputError, match=f"{name}, {why}"):
        opened("--bfile", "x")


def test_a_psam_of_five_columns():
    write_pgen("x", CALLS)
    Path("x.psam").write_text("f a 0 0 1\nf b 0 0 2\ng c 0 0 2\ng d 0 0 0\n")
    people = opened("--pfile", "x").people
    assert (people.iids, list(people.sexes)) == (["a", "b", "c", "d"], [1, 2, 2, 0])


def test_samples_of_one_person_are_told_apart_by_sid(caplog):
    write_pgen("x", CALLS)
    Path("x.psam").write_text("#IID SID\na blood\nb blood\na saliva\nc 0\n")
    assert opened("--pfile", "x").people.iids == ["a", "b", "a_saliva", "c"]
    assert "named IID_SID ('a_saliva')" in caplog.text
    Path("x.psam").write_text("#IID SID\na blood\nb blood\na blood\nc 0\n")
    with pytest.raises(InputError, match="lines 2 and 4"):
        opened("--pfile", "x")


@pytest.mark.parametrize("index", [False, True], ids=["no index", "index"])
@pytest.mark.parametrize(("chromosome", "sizes"), [("", [3, 2]), ("NA", [3, 2]), ("7", [5])])
def test_no_window_joins_files_that_name_no_chromosome(survscan, chromosome, sizes, index):
    calls = np.random.default_rng(1).integers(0, 3, (100, 5)).astype(float)
    study = write_study(calls, time=np.arange(1, 101), event=np.arange(100) % 2)
    for name, columns in {"a": calls.T[:3], "b": calls.T[3:]}.items():
        records = ({"genotypes": probabilities(column), "chrom": chromosome} for column in columns)
        write_records(f"{name}.bgen", records, 100, index=index, samples=names(100))
    assert list(survscan.sets("--bgen", "{a,b}.bgen", *study[2:], "--window-kb", 1).N_VARIANTS) == sizes
    assert ("b.bgen has records that name no chromosome" in survscan.messages) == (chromosome != "7")


def write_all_formats(calls):
    write_genotypes("x", calls)
    write_pgen("x", calls)
    write_bgen("x.bgen", calls)
    write_vcf("x.vcf", calls)


@pytest.mark.parametrize(
    ("option", "name"), [("--bfile", "x.bed"), ("--pfile", "x.pgen"), ("--bgen", "x.bgen"), ("--vcf", "x.vcf")]
)
def test_a_file_that_is_overwritten_while_it_is_open(option, name):
    write_all_formats(CALLS[::-1])
    other = Path(name).read_bytes()
    write_all_formats(CALLS)
    os.utime(name, (1e9, 1e9))
    genotypes = opened(option, name)
    Path(name).write_bytes(other)
    with pytest.raises(InputError, match=f"{name}: the file .*changed during the run"):
        matrix(genotypes)


def test_a_file_that_another_replaces_is_never_mixed_with_it():
    write_all_formats(CALLS)
    os.utime("x.pgen", (1e9, 1e9))
    bed, pgen = opened("--bfile", "x"), opened("--pfile", "x")
    Path("x.bed").unlink()
    Path("x.pgen").unlink()
    write_all_formats(CALLS[::-1])
    np.testing.assert_array_equal(matrix(bed), CALLS.T)
    with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match=r"x\.pgen: the file changed"):
        pool.submit(matrix, pgen).result()


@pytest.mark.parametrize(
    ("option", "name", "start", "stop"),
    [("--bfile", "x.bed", 0.5, 1), ("--bfile", "x.bed", 0.3, 0.6), ("--pfile", "x.pgen", 0.5, 1)],
)
def test_a_file_with_zeros_for_data(option, name, start, stop, caplog):
    write_all_formats(np.random.default_rng(2).integers(0, 3, (100, 60)).astype(float))
    matrix(opened(option, name))
    assert "zero bytes" not in caplog.text
    content = np.fromfile(name, np.uint8)
    content[int(start * len(content)) : int(stop * len(content))] = 0
    content.tofile(name)
    matrix(opened(option, name))
    assert [record.args[0].name for record in caplog.records if "zero bytes" in record.msg] == [name]


def test_rare_other_alleles_are_not_taken_for_lost_data(caplog):
    calls = np.full((100, 60), 2.0)
    calls[10, ::9] = 1
    matrix(opened("--bfile", write_genotypes("x", calls)))
    assert "zero bytes" not in caplog.text


@pytest.mark.parametrize(
    ("record", "want"),
    [
        ("1 A GP 3.0103,6.0206,6.0206 10,10,0.9691 90,0,inf", [0.75, 1.7, 1]),
        ("1 A GT:GP 0/0:0,0,0 0/1:. 0/1:3,3,99", [0, 1, 0.5]),
        ("X A GT:GP 1:10,0.45757 0:0,99 0/1:10,0.9691,10", [1.8, 0, 1]),
        ("1 A GP 100,0,0 0,90,10 0,0,100", [np.nan] * 3),
        ("1 A GP 50,25,25 30,40,30 20,20,60", [np.nan] * 3),
    ],
)
def test_phred_scaled_probabilities(record, want):
    np.testing.assert_allclose(matrix(read_vcf(record, dosage="GP")), [want], atol=1e-4)


@pytest.mark.parametrize("version", ["4.4", "4.5"])
def test_a_leading_mark_of_phase(version):
    genotypes = read_vcf(
        "1 A GT /0/1 |1|1 0|0 /./.", "X A GT:DS |1:0.75 /0:0 |0/1:1 /.:.", dosage="DS", version=version
    )
    np.testing.assert_array_equal(matrix(genotypes), [[1, 2, 0, np.nan], [1.5, 0, 1, np.nan]])
