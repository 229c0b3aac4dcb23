import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from bgen import BgenReader

from survscan.errors import InputError, UsageError
from tests.genotype_files import all_calls, listed, matrix, names, opened, write_bgen, write_records

NAN = np.nan


def read(**settings):
    return opened("--bgen", "x.bgen", **settings)


def write(*records, people=3, **settings):
    records = [record | {"genotypes": np.array(record["genotypes"], float), "bit_depth": 20} for record in records]
    write_records("x.bgen", records, people, **{"samples": names(people)} | settings)


@pytest.fixture
def dosages():
    rng = np.random.default_rng(1)
    return np.where(rng.random((37, 9)) < 0.1, NAN, rng.uniform(0, 2, (37, 9)))


@pytest.mark.parametrize("bits", [1, 2, 3, 7, 8, 9, 16, 17, 24, 31, 32])
@pytest.mark.parametrize("compression", [None, "zlib", "zstd"])
def test_any_bits_and_compression_as_the_bgen_package_reads_them(dosages, bits, compression):
    write_bgen("x.bgen", dosages, bits, compression=compression)
    with BgenReader("x.bgen") as reader:
        want = np.array([variant.probabilities @ [0, 1, 2] for variant in reader])
    np.testing.assert_allclose(matrix(read()), want, atol=1e-6)
    np.testing.assert_allclose(matrix(read(ref_last=True)), 2 - want, atol=1e-6)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_layout_1(dosages, compression):
    write_bgen("x.bgen", dosages, 16, layout=1, compression=compression)
    np.testing.assert_allclose(matrix(read()), dosages.T, atol=1e-4)


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_phased(bits):
    record = {"genotypes": np.array([[1, 0, 0.2, 0.8], [0, 1, 0, 1], [NAN] * 4]), "phased": True, "bit_depth": bits}
    write_records("x.bgen", [record], 3, samples=names(3))
    np.testing.assert_allclose(matrix(read()), [[0.8, 2, NAN]], atol=1e-6)


def test_a_row_for_each_alt_allele():
    unphased = [[0, 0.5, 0, 0, 0.5, 0], [0, 0, 0, 0, 0, 1], [0, 0, 0.25, 0.75, 0, 0]]  # GG GA AA GT AT TT
    phased = [[1, 0, 0, 0, 0.5, 0.5], [0, 0, 1, 0, 0, 1], [0, 1, 0, 0, 0, 1]]
    three = {"alleles": ["G", "A", "TTT"]}
    write(three | {"genotypes": unphased}, three | {"genotypes": phased, "phased": True})
    assert listed(read()) == ["1 v1 A G 1", "1 v1 TTT G 1", "1 v2 A G 2", "1 v2 TTT G 2"]
    np.testing.assert_allclose(matrix(read()), [[1, 0, 0.5], [0.5, 2, 0.75], [0.5, 0, 1], [0.5, 2, 1]], atol=1e-5)
    assert listed(read(ref_last=True))[:2] == ["1 v1 G TTT 1", "1 v1 A TTT 1"]
    np.testing.assert_allclose(matrix(read(ref_last=True))[:2], [[0.5, 0, 0.75], [1, 0, 0.5]], atol=1e-5)


def test_haploid_males_overrule_the_sample_file(caplog):
    chances = [[0.75, 0.25, NAN], [0, 1, NAN], [0, 1, 0]]
    write({"chrom": "0X", "genotypes": chances, "ploidy": np.array([1, 1, 2])})
    Path("x.sample").write_text("ID sex\n0 D\np0 F\np1 NA\np2 0\n")
    genotypes = read(sample="x.sample")
    assert list(genotypes.people.sexes) == [1, 1, 2]
    assert "1 people are female in x.sample, but haploid on X" in caplog.text
    np.testing.assert_allclose(matrix(genotypes), [[0.5, 2, 1]], atol=1e-5)
    np.testing.assert_allclose(all_calls(genotypes).effect_frequency, 2.25 / 4, atol=1e-5)


def test_names():
    plain = {"genotypes": np.eye(3)}
    write(plain | {"rsid": ".", "varid": "1:5"}, plain | {"rsid": "a b\tc"}, plain | {"rsid": "", "chrom": ""})
    assert listed(read()) == ["1 1:5 A G 1", "1 a_b_c A G 2", "0 . A G 3"]


class TestBrokenRecords:
    def test_polyploid(self, caplog):
        write({"genotypes": np.eye(4)[:3], "ploidy": 3}, {"genotypes": np.eye(3)})
        assert list(all_calls(read()).unreadable) == [True, False]
        assert "'v1' at 1:1 cannot be read, since someone has more than two copies" in caplog.text

    @pytest.mark.parametrize("compression", ["zlib", "zstd"])
    def test_damaged_compression(self, dosages, compression):
        write_bgen("x.bgen", dosages, compression=compression)
        Path("x.bgen").write_bytes(damage())
        assert list(np.flatnonzero(all_calls(read()).unreadable)) == [8]
        np.testing.assert_allclose(matrix(read())[:8], dosages.T[:8], atol=1e-6)

    @pytest.mark.parametrize("bits", [8, 24])
    def test_probabilities_above_one(self, bits, caplog):
        write_bgen("x.bgen", np.ones((5, 2)), bits, compression=None)
        Path("x.bgen").write_bytes(Path("x.bgen").read_bytes()[:-8] + b"\xff" * 8)
        assert list(all_calls(read()).unreadable) == [False, True]
        assert "add up to more than 1" in caplog.text


def damage():
    """The start of the last record's compressed data."""
    with BgenReader("x.bgen") as reader:
        start = [variant.fileoffset for variant in reader][-1] + 33
    content = Path("x.bgen").read_bytes()
    return content[:start] + b"\xff" * 8 + content[start + 8 :]


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda content: content[:-10], "cut short|truncated"),
        (lambda content: content + content, "joined"),
        (lambda content: b"", "cannot read it as a BGEN"),
        (lambda content: b"ID_1 ID_2 missing\n0 0 0\n" * 9, "cannot read it as a BGEN"),
        (lambda content: content[:8] + struct.pack("<I", 10) + content[12:], "truncated"),
    ],
)
def test_refused_files(dosages, change, why):
    write_bgen("x.bgen", dosages)
    Path("x.bgen").write_bytes(change(Path("x.bgen").read_bytes()))
    with pytest.raises(InputError, match=f"x.bgen: .*({why})"):
        read()


class TestIndex:
    @pytest.fixture(autouse=True)
    def indexed(self, dosages):
        write_bgen("x.bgen", dosages, index=True)

    def alter(self, statement):
        with closing(sqlite3.connect("x.bgen.bgi")) as database, database:
            database.execute(statement)

    def test_gives_the_same_variants(self, dosages):
        with_index = read()
        Path("x.bgen.bgi").unlink()
        assert (with_index.digest, listed(with_index)) == (read().digest, listed(read()))
        np.testing.assert_allclose(matrix(with_index), dosages.T, atol=1e-6)

    def test_of_another_file_is_not_used(self, caplog):
        self.alter("DELETE FROM Variant WHERE rsid = 'v3'")
        assert read().variant_count == 9
        assert "x.bgen.bgi is not used" in caplog.text

    def test_that_is_damaged_is_not_used(self, caplog):
        Path("x.bgen.bgi").write_bytes(b"no database" * 99)
        assert read().variant_count == 9
        assert "x.bgen.bgi is not used" in caplog.text

    def test_that_fits_but_has_other_places_stops_the_scan(self):
        self.alter("UPDATE Variant SET position = 77 WHERE rsid = 'v3'")
        with pytest.raises(InputError, match=r"at 3 was listed at 77.*\.bgi"):
            matrix(read())


class TestPeople:
    @pytest.fixture(autouse=True)
    def three(self):
        write({"genotypes": np.eye(3)})

    def test_a_sample_file_renames_them(self):
        Path("x.sample").write_text("ID_1 ID_2 missing sex\r\n0 0 0 D\r\nf 007 0 1\r\nf 7 0 2\r\n-1 -1 0 0\r\n\r\n")
        people = read(sample="x.sample").people
        assert (people.fids, people.iids, list(people.sexes)) == (["f", "f", "-1"], ["007", "7", "-1"], [1, 2, 0])

    @pytest.mark.parametrize(
        ("text", "why"),
        [
            ("ID\n0\np0\np1\n", "2 people, but x.bgen has 3"),
            ("ID\n0\np0\np2\np1\n", "person 2 is 'p2' here, and 'p1' in x.bgen"),
            ("ID\np0\np1\np2\n", "line 2: a .sample has the columns' types"),
            ("ID sex\n0 D\na 1\nb\nc 1\n", "line 4: 1 fields"),
            ("ID\n0\na\nb\na\n", "lines 3 and 5"),
            ("", "line 2"),
        ],
    )
    def test_refused_sample_files(self, text, why):
        Path("x.sample").write_text(text)
        with pytest.raises(InputError, match=f"x.sample.*{why}"):
            read(sample="x.sample")

    def test_none_inside(self):
        write({"genotypes": np.eye(3)}, samples=None)
        with pytest.raises(InputError, match=r"does not name its people.*--sample"):
            read()

    def test_one_sample_file_or_one_for_each(self):
        write_bgen("y.bgen", np.array([[2.0], [0.5], [0]]), samples=None)
        for name, people in {"x": "p0 p1 p2", "y": "p2 p0 p1"}.items():
            Path(f"{name}.sample").write_text("\n".join(["ID", "0", *people.split()]))
        for sample, want in {"x.sample": [2, 0.5, 0], "{x,y}.sample": [0.5, 0, 2]}.items():
            np.testing.assert_allclose(matrix(opened("--bgen", "{x,y}.bgen", sample=sample))[1], want, atol=1e-6)
        with pytest.raises(UsageError, match="--sample names 2 files, and --bgen 1"):
            read(sample="{x,y}.sample")
