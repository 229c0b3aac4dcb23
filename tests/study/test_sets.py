"""Which variants each window and set holds, and the files that say so."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from survscan.errors import InputError
from survscan.io.genotypes.plink1 import PlinkFileset
from survscan.io.sets.set_definitions import GenomicRange
from survscan.io.sets.set_formats import read_sets
from survscan.io.tables.variant_lists import read_weights
from survscan.study.sets.variant_sets import SlidingWindows, VariantsByPosition
from tests.studies import read_table, write_genotypes, write_study


@given(st.lists(st.tuples(st.sampled_from("12"), st.integers(1, 60)), min_size=1, max_size=25), st.data())
def test_windows_equal_a_walk_along_each_chromosome(places, data):
    windows = SlidingWindows(data.draw(st.integers(1, 20)), data.draw(st.integers(1, 20)), data.draw(st.booleans()))
    chromosomes, positions = zip(*places, strict=True)
    write_genotypes("map", np.zeros((2, len(places))), chromosome=chromosomes, bp_position=positions)
    want = []
    for chromosome in dict.fromkeys(chromosomes):
        along = sorted((at, number) for number, (on, at) in enumerate(places) if on == chromosome)
        scale = [at - along[0][0] if windows.in_bases else k for k, (at, _) in enumerate(along)]
        for start in range(0, 100, windows.step):
            held = [pair for pair, x in zip(along, scale, strict=True) if start <= x < start + windows.size]
            if held:
                want.append((chromosome, held[0][0], held[-1][0], sorted(number for _, number in held)))
            if start + windows.size > scale[-1]:
                break
    layout = windows.build_sets(VariantsByPosition(PlinkFileset("map"), np.arange(len(places))))
    got = map(layout.get_set, range(len(layout)))
    assert [(x.label.chromosome, x.label.start, x.label.end, list(x.numbers)) for x in got] == want
    assert list(layout.sizes) == [len(numbers) for *_, numbers in want]
    holders = [[k for k, (*_, numbers) in enumerate(want) if number in numbers] for number in range(len(places))]
    assert list(layout.first_set_of_variant) == [min(held, default=-1) for held in holders]


@pytest.fixture
def study():
    """v1 to v6 at 1000 to 6000 on chr7, and v7, v8, v8 at 1000 to 3000 on X."""
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, 0.3, (50, 9))
    options = write_study(genotypes, time=rng.random(50), event=np.ones(50, int))
    names, positions = [f"v{k}" for k in (*range(1, 9), 8)], [1000 * k for k in (*range(1, 7), 1, 2, 3)]
    write_genotypes("made", genotypes, sid=names, chromosome=["chr7"] * 6 + ["X"] * 3, bp_position=positions)
    return [*options, "--list-variants"]


def described(survscan, *options):
    table, used = survscan.sets(*options), read_table("run.sets.variants.tsv")
    lines = [line.split("\t")[:4] for line in Path("run.sets.tsv").read_text().splitlines()[1:]]
    return [" ".join([*line, *used.SNP[name == used.SET]]) for line, name in zip(lines, table.SET, strict=True)]


def test_windows_are_laid_after_choosing_and_before_filtering(survscan, study):
    Path("out").write_text("v2\n")
    Path("weights").write_text("".join(f"v{k} 1\n" for k in range(2, 9)))
    got = described(survscan, *study, "--window", 3, "--exclude", "out", "--weights", "weights")
    assert got == [
        "chr7:1000-4000 chr7 1000 4000 v3 v4",
        "chr7:5000-6000 chr7 5000 6000 v5 v6",
        "X:1000-3000 X 1000 3000 v7 v8 v8",
    ]
    got = described(survscan, *study, "--window-kb", 3, "--step-kb", 2.5, "--chr", 7)
    assert got == ["chr7:1000-3999 chr7 1000 3000 v1 v2 v3", "chr7:3500-6499 chr7 4000 6000 v4 v5 v6"]


def test_ranges(survscan, study):
    Path("genes").write_text("7 2000 3000 B\n23 1 1000 path\n7 2500 4000 B\n9 1 9999 none\n7 6000 6000 path\n")
    got = described(survscan, *study, "--sets", "genes")
    assert got == ["B chr7 2000 4000 v2 v3 v4", "path NA NA NA v6 v7", "none NA NA NA"]
    assert "5 variants left: 4 are in no set" in survscan.messages
    assert described(survscan, *study, "--sets", "genes", "--border-kb", 1)[0] == "B chr7 1000 5000 v1 v2 v3 v4 v5"
    assert described(survscan, *study, "--sets", "genes", "--sets-format", "bed")[0] == "B chr7 3000 4000 v3 v4"


def test_lists(survscan, study):
    Path("genes").write_text("B v3\nA v8\nB v1\nB v1\nC other\nD v2\n")
    Path("out").write_text("v2\n")
    got = described(survscan, *study, "--sets", "genes", "--exclude", "out")
    assert got == ["B chr7 1000 3000 v1 v3", "A X 2000 3000 v8 v8", "C NA NA NA", "D NA NA NA"]
    assert "1 IDs in genes are not in made.bim ('other')" in survscan.messages
    survscan.refuses(*study, "--sets", "genes", "--border-kb", 1, command="sets", code=2, naming=["--border-kb"])


@pytest.mark.parametrize(
    ("option", "text", "naming"),
    [
        ("--sets", "v1 A\nv2 A\n", ["'A'", "'v1'", "name must come first"]),
        ("--sets", "A 7 1000 2000\n", ["first column", "'A'", "'chr7'"]),
        ("--weights", "rs1 1\n", ["'rs1'", "'v1'"]),
    ],
)
def test_file_that_matches_nothing(survscan, study, option, text, naming):
    Path("file").write_text(text)
    windows = ["--window", 2] * (option != "--sets")
    survscan.refuses(*study, *windows, option, "file", command="sets", code=3, naming=["file", *naming])


def written(text, name="file"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return Path(name)


@pytest.mark.parametrize(
    "text",
    [
        "1 100000 200000 A\n2 5 9 B\n",
        "seqnames start end width strand gene_id\n1 100000 200000 100001 + A\n2 5 9 5 - B\n",
        "Gene name,Chromosome/scaffold name,Gene start (bp),Gene end (bp)\nA,1,100000,200000\nB,2,5,9\n",
        "END START CHR GENE SYMBOL\n200000 100000 1 A a\n9 5 2 B b\n",
        "#Gene,strand,Chrom,End,Start\nA,+,1.0,200000.0,100000.0\nB,-,2.0,9.0,5.0\n",
        "CHR\tSTART\tEND\tGENE\r\n1\t1e+05\t2e+05\tA\tgroup\r\n\r\n2\t5\t9\tB\tgroup\r\n",
        'Genes of build 38\n# note\n"1";100000;200000;"A";\n"2";5;9;"B";\n'.encode("utf-16"),
        '"","chr","start","end","name"\n"1",1,1e+05,2e+05,"A"\n"2",2,5,9,"B"\n',
        '"chr" "start" "end" "name"\n"1" 1 1e+05 2e+05 "A"\n"2" 2 5 9 "B"\n',
    ],
)
def test_forms_of_ranges(text):
    assert read_sets(written(text), None).sets == {
        "A": [GenomicRange("1", 100000, 200000)],
        "B": [GenomicRange("2", 5, 9)],
    }


@pytest.mark.parametrize("start", ["117,559,590", "117.559.590", "117\xa0559\xa0590", "117'559'590"])
def test_positions_in_groups_of_digits(start):
    assert read_sets(written(f"7\t{start}\t2e8\tA\n"), None).sets == {"A": [GenomicRange("7", 117559590, 200000000)]}


def test_two_encodings_of_one_accent_are_one_set():
    assert read_sets(written("\u00e9 rs1\ne\u0301 rs2\n"), None).sets == {"\u00e9": [b"rs1", b"rs2"]}


def test_odd_names_get_a_warning(survscan, study):
    assert len(survscan.sets(*study, "--sets", written("Met v1\nMET v2\n1-Mar v3\n"))) == 3
    assert "'Met' and 'MET' count as two sets" in survscan.messages and "dates ('1-Mar')" in survscan.messages
    survscan.sets(*study, "--sets", written("MET v2\nMARCH1 v3\n"))
    assert "Warning: file" not in survscan.messages


def test_bed_counts_from_zero_and_needs_no_names():
    text = 'browser position chr1:1-30\ntrack name="my genes"\nchr1 0 10 A 0 +\nchr1 20 30\n'
    got = read_sets(written(text, "genes.bed"), None)
    assert got.sets == {"A": [GenomicRange("chr1", 1, 10)], "chr1:21-30": [GenomicRange("chr1", 21, 30)]}


@pytest.mark.parametrize(
    "text",
    [
        "A rs1\nA rs2;rs3\n",
        "V1 V2\nA rs1\nA rs2;rs3\n",
        "SNP,SET\nrs1,A\nrs2;rs3,A",
        "SNP SET note\nrs1 A x\nrs2;rs3 A y",
        "Gene,SNP_ID\nA, rs1\nA,rs2;rs3\n",
        "set\tvariant\nA\trs1\nA\trs2;rs3",
    ],
)
def test_forms_of_lists(text):
    assert read_sets(written(text), None).sets == {"A": [b"rs1", b"rs2;rs3"]}


@pytest.mark.parametrize(
    "text",
    [
        "rs1 0.5\nrs2 NA\nrs3 2\n",
        "SNP;w\nrs1;0,5\nrs2;\nrs3;2\nrs3;2\n",
        "rs1 0,5\nrs3 2e0",
        '"V1" "V2"\n"rs1" 0.5\n"rs3" 2\n',
        ",0\nrs1,0.5\nrs3,2\n",
        "Weights\nSNP\tCADD\nrs1\t0.5\nrs3\t2\n",
        "weight,maf,SNP\n0.5,0.1,rs1\n2,0.2,rs3",
    ],
)
def test_forms_of_weights(text):
    assert read_weights(written(text), signed=False) == {b"rs1": 0.5, b"rs3": 2}


def test_a_comma_in_weights_that_may_part_thousands():
    assert read_weights(written("a\t1,234\nb\t0,5\n"), signed=False) == {b"a": 1.234, b"b": 0.5}
    with pytest.raises(InputError, match="line 2: the weight '1,234' may have a thousands separator"):
        read_weights(written("a\t717\nb\t1,234\n"), signed=False)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_sets, "", "empty"),
        (read_sets, "chr1 NA NA A\nchr1 5 9 B\n", "line 1.*NA"),
        (read_sets, "1 5 9 A\n#N/A 5 9 B\n", "line 2.*#N/A"),
        (read_sets, "1 5 9 A\n#REF! 5 9 B\n", "line 2.*#REF!"),
        (read_sets, "1 5 9 A\n1 5.000 9.000 B\n", "line 2.*5.000"),
        (read_sets, "1 5 9 A\nNA 5 9 B\n", "line 2.*NA"),
        (read_sets, "1\t5\t9\tA\nchr 1\t5\t9\tB\n", "line 2.*chr 1"),
        (read_weights, "rs1 inf\nrs2 1\n", "line 1.*inf"),
        (read_sets, "1 5 9 A\n1 5 9O B\n", "line 2.*9O"),
        (read_sets, "1 5O 9 A\n1 5 9 B\n", "line 1.*5O"),
        (read_sets, "1 5 9 A\n1 9 5 B\n", "line 2: the start '9' is after"),
        (read_sets, "1\t5\t9\tA\n1\t1,00\t2,000\tB\n", "line 2.*1,00"),
        (read_sets, "1 5 9 + A\n", r"line 1: '\+' looks like a strand"),
        (read_sets, "1 501 900 400 + A\n", "line 1: '400' looks like"),
        (read_sets, "9 8 18170477 18223689 + NAT1\n", "line 1: '18223689' looks like"),
        (read_sets, "CHR START END SIZE GENE PATHWAY\n1 5 9 4 A B\n", "line 1: 'gene' or 'pathway' could be meant"),
        (read_sets, "1 5 9\n", "line 1.*name"),
        (read_sets, "A rs1\nA rs2\nA rs3 rs4\n", "line 3.*rs4"),
        (read_sets, "A rs3 rs4\nA rs1\nA rs2\n", "line 1.*rs4"),
        (read_weights, "rs1 1\nrs2 high\n", "line 2.*high"),
        (read_weights, "rs1 1..5\nrs2 1\n", r"line 1.*1\.\.5"),
        (read_weights, "rs1 1\nrs1 2\n", "line 2: 'rs1' already"),
        (read_weights, "SNP,WEIGHT\nrs1,2\nrs2,0,5\n", "line 3.*0,5"),
        (read_weights, "SNP MAF WEIGHT N\nrs1 0.1 2 50\nrs2  3 50\n", "line 3.*rs2"),
        (read_sets, "SNP SET\nrs1 A\nrs2 heat shock\n", "line 3.*heat shock"),
        (read_weights, "rs1 -1\n", "line 1.*negative"),
        (read_weights, "rs1 1e155\n", "line 1.*too large"),
        (read_weights, "rs1\nrs2\n", "two columns"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=f"^file.*{message}"):
        read(written(text), None)
