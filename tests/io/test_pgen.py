import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pgenlib
import pytest

from survscan.errors import InputError
from survscan.io.genotypes.pgen_header import pgen_has_dosages
from survscan.io.genotypes.sample_files import read_parents
from tests.genotype_files import listed, matrix, opened, write_pgen
from tests.studies import TRIAL, read_genotypes

CALLS = np.array([[0, 1], [1, 2], [2, np.nan]])


def test_phased_record_with_three_alleles():
    write_pgen("x", CALLS)
    with pgenlib.PgenWriter(b"x.pgen", 3, 2, False, allele_ct_limit=3, hardcall_phase_present=True) as writer:
        writer.append_alleles(np.array([0, 2, 2, 1, -9, -9], np.int32), True, 3)
        writer.append_alleles(np.array([1, 0, 0, 0, 1, 1], np.int32), True, 2)
    Path("x.pvar").write_text("##note\n#CHROM POS ID REF ALT INFO\nchr1 5 a G A,TT .\nchrX 9 . C T AF=1\n")
    genotypes = opened("--pfile", "x.pvar")
    assert not genotypes.has_dosages
    assert listed(genotypes) == ["chr1 a A G 5", "chr1 a TT G 5", "chrX . T C 9"]
    np.testing.assert_array_equal(matrix(genotypes), [[0, 1, np.nan], [1, 1, np.nan], [1, 0, 2]])


def test_plink_1_files_by_other_names():
    for old, new in {"bed": "pgen", "bim": "pvar", "fam": "psam"}.items():
        shutil.copy(f"{TRIAL}.{old}", f"x.{new}")
    genotypes = opened("--pfile", "x")
    np.testing.assert_array_equal(matrix(genotypes), read_genotypes(TRIAL)[0].T)
    assert listed(genotypes) == listed(opened("--bfile", TRIAL))


@pytest.mark.parametrize("flags", [False, None], ids=["no flags", "flags"])
@pytest.mark.parametrize("last", [1.0, 0.5])
def test_one_dosage_is_found_in_the_last_block_of_the_header(last, flags):
    with pgenlib.PgenWriter(b"x.pgen", 3, 70_000, flags, dosage_present=True) as writer:
        writer.append_biallelic_batch(np.ones((69_999, 3), np.int8))
        writer.append_dosages(np.array([0, 2, last]))
    assert pgen_has_dosages(Path("x.pgen")) == (last == 0.5)


def test_one_chromosome_with_dosages_decides_for_all():
    write_pgen("c1", CALLS)
    write_pgen("c2", np.array([[0.5], [0.25]]), ["p2", "p0"], chromosome="2")
    np.testing.assert_array_equal(matrix(opened("--pfile", "c{1,2}")), [*CALLS.T, [0.25, np.nan, 0.5]])


def test_a_thread_holds_one_reader_at_a_time():
    for chromosome in range(1, 21):
        write_pgen(f"c{chromosome}", CALLS, chromosome=chromosome)
    genotypes, counts = opened("--pfile", "c{1..20}"), []
    with ThreadPoolExecutor(1) as pool:
        for work in (int, lambda: matrix(genotypes)):
            pool.submit(work).result()
            counts.append(sum(path.resolve().suffix == ".pgen" for path in Path("/proc/self/fd").iterdir()))
    assert counts[1] <= counts[0] + 1


def test_columns_of_a_psam_go_by_name():
    write_pgen("x", CALLS)
    Path("x.psam").write_text("## a note\n#IID SEX MAT age PAT\na F 0 50 0\nb 1.0 0 NA 0\nc NA a 20 b\n")
    named = read_parents(Path("x.psam"))
    assert (named.people.iids, named.fathers, named.mothers) == (["a", "b", "c"], ["0", "0", "b"], ["0", "0", "a"])
    assert list(opened("--pfile", "x").people.sexes) == [2, 1, 0]


@pytest.mark.parametrize(
    ("name", "change", "why"),
    [
        ("x.pgen", lambda content: content[:-1], "x.pgen.*cut short"),
        ("x.pgen", lambda content: b"text" * 9, "x.pgen: cannot read it as the 3 people"),
        ("x.psam", lambda content: content + b"p3\n", "x.pgen: cannot read it as the 4 people of x.psam"),
        ("x.psam", lambda content: b"#FID SEX\n1 1\n", "x.psam: the header has no column IID"),
        ("x.psam", lambda content: b"#IID SEX\na\n", "x.psam, line 2: 1 fields, where the header has 2"),
        ("x.psam", lambda content: b"IID SEX\na 1\n", "x.psam, line 1: .* no line that starts #FID or #IID"),
        ("x.pvar", lambda content: content + b"1\t3\tv3\tG\tA\n", "x.pgen: .* 3 records of x.pvar"),
        ("x.pvar", lambda content: content + b"1\t3\n", "x.pvar, line 4: 2 fields"),
        ("x.pvar", None, "x.pvar: cannot read it"),
    ],
)
def test_refused_files(name, change, why):
    write_pgen("x", CALLS)
    path = Path(name)
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(InputError, match=why):
        opened("--pfile", "x")
