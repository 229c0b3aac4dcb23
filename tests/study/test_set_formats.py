"""The set files of PLINK, REGENIE and SAIGE."""

import gzip
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from survscan.commands.options.set_options import SetsFormatName
from survscan.errors import InputError
from survscan.io.sets.set_formats import read_sets
from tests.genome import split, tables
from tests.studies import read_table, write_genotypes, write_study

MANUAL = Path(__file__).parents[2] / "docs" / "inputs.md"
SETS = {"A": [b"rs1", b"rs2;rs3", b"7:5:A:C"], "B": [b"rs4"]}
GROUPS = "A var rs1 rs2;rs3 7:5:A:C\nA anno lof lof missense\nB var rs4\nB anno lof\n"
FORMS = {
    "plink": [
        "A\nrs1\nrs2;rs3\n7:5:A:C\nEND\n\nB\nrs4\nEND\n\n",
        "A rs1 rs2;rs3 7:5:A:C END\nB\trs4\tEND",
        "# genes\r\nA\r\n  rs1 rs2;rs3\r\n  7:5:A:C end B rs4 END\r\n",
        '"A"\n"rs1"\n"rs2;rs3"\n"END"\n"B"\n"rs4"\n"END"\n"A"\n"7:5:A:C"\n"END"\n',
    ],
    "regenie": [
        "A 7  1000  rs1,rs2;rs3,7:5:A:C\nB X 5 rs4\n",
        "A\tchr7\t1e+05\trs1,rs2;rs3,7:5:A:C,\nB\t7\t5\trs4\n",
        'gene,chr,pos,variants\nA,7,1000,"rs1,rs2;rs3,7:5:A:C"\nB,7,5,rs4\n',
        "GENE,CHR,POS,SNPS\nA,7,1000,rs1,rs2;rs3,7:5:A:C\nB,7,5,rs4\n",
        "A 7 1000 rs1, rs2;rs3\nB 7 5 rs4\nA 7 5 7:5:A:C\n",
        '"gene" "chr" "pos" "ids"\n"1" "A" 7 1000 "rs1,rs2;rs3,7:5:A:C"\n"2" "B" 7 5 "rs4"\n',
    ],
    "saige": [
        GROUPS,
        GROUPS.replace(" ", "\t").replace("\n", "\t\t\r\n"),
        "Groups of exons\n" + GROUPS.replace(" ", ","),
        '"A" "var" "rs1 rs2;rs3 7:5:A:C"\n"B" "var" "rs4"\n',
        "A\trs1\trs2;rs3\t7:5:A:C\nB\trs4\n",
        "A,rs1,rs2;rs3,7:5:A:C\nB,rs4,,\n",
        "A\trs1;1\trs2;rs3;2.5\t7:5:A:C;1e-2\nB\trs4;1\n",
    ],
}


def written(text, name="file"):
    Path(name).write_text(text)
    return Path(name)


@pytest.mark.parametrize(("form", "text"), [(form, text) for form, texts in FORMS.items() for text in texts])
def test_form_is_detected_and_read(form, text):
    for given in (None, form):
        read = read_sets(written(text), given)
        assert (read.form, read.sets) == (form, SETS)


@pytest.mark.parametrize(
    ("text", "form"),
    [
        ("A\n" + "".join(f"rs{k}\n" for k in range(500)) + "END\n", "plink"),
        ("1 19 58346922 rs1,rs2\n29974 10 50806630 rs3\n", "regenie"),  # Entrez IDs
        ("A 7 1000 rs1\nB 7 2000 rs2\n", "regenie"),
        ("A var rs1\n", "saige"),
        ("A rs1;2\nB rs2;3\n", "saige"),
        ("GENE CHR START END\nA 7 1000 2000\n", "ranges"),
        ("7 1000 2000 A,B\n7 5 9 rs1\n", "ranges"),
        ("contig1 1 2000 A\n", "ranges"),
        ("track name=genes\nchr7 1000 2000 A\n", "bed"),
        ("GENE CHR POS SNP REF ALT\nA 7 1000 rs1 A C\n", "list"),
        ("gene snp var\nA rs1 0.5\nB rs2 0.5\n", "list"),
    ],
    ids=lambda value: value[:20],
)
def test_forms_that_look_alike(text, form):
    assert read_sets(written(text), None).form == form


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A\nrs1\nEND\nB\nrs2\n", "line 4: the set 'B' has no END.*--sets-format plink"),
        ("A\nrs1\nEND\nEND\n", "line 4: 'END' where a set's name"),
        ("My genes\nA\nrs1\nEND\nB\nrs2\nEND\n", "line 1.*'My genes'"),
        ("".join(f"rs{k} rs{k + 1}\n" for k in range(300)) + "rs0 END\n", "line 301.*--sets-format list"),
        ("A 7 1000 rs1,rs2\nB 7 2000\n", "line 2.*'B 7 2000'"),
        ("A 7 1OOO rs1,rs2\nB 7 2000 rs3,rs4\n", "line 1.*1OOO"),
        ("1 7 1000 rs1,rs2\n2 7 2000 rs3\n", "could be a range.*--sets-format"),
        ("A var rs1 rs2\nA anno lof\n", "line 2.*1 values for its 2 variants"),
        ("A var rs1\nB anno lof\n", "line 2.*'B' needs a var line"),
        ("A var rs1\nA anno lof\nA anno lof\n", "line 3.*needs a var line"),
        ("A vars rs1\nB var rs2\nC var rs3\n", "line 1.*var, anno or weight"),
        ("A var rs1\nA anno lof\nA weights 2\n", "line 3.*var, anno or weight"),
        ("A var rs1\nA weight high\n", "line 2.*'high' is not a number"),
        ("A var rs1\nA weight 2\nB var rs2\n", "line 3.*'B' has no weights"),
        ("A var rs1\nB var rs2\nB anno lof\n", "line 1.*'A' has no annotations"),
        ("A rs1;2 rs2\n", "line 1: 'rs2' has no weight"),
        ("A rs1 0.5\nB rs2 0.7\n", "line 1"),
        ("# only this\n", "no sets"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=f"^file.*{message}"):
        read_sets(written(text), None)


@pytest.fixture
def study():
    """On chr7, v1 to v3 are C>A; at 4000, v4 is C>T and v5 C>CT; v6 is C>A on X."""
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, 0.3, (120, 6))
    options = write_study(genotypes, time=rng.random(120), event=np.ones(120, int))
    places = {"chromosome": ["chr7"] * 5 + ["X"], "bp_position": [1000, 2000, 3000, 4000, 4000, 1000]}
    write_genotypes("made", genotypes, allele_1=["A", "A", "A", "T", "CT", "A"], allele_2=["C"] * 6, **places)
    return options


SAME = {
    "plink": "A\nv1\nv2\nEND\nnone\nEND\nB\nv3\nv4\nother\nEND\n",
    "regenie": "A 7 1000 v1,v2\nnone 7 1 other\nB 7 3000 v3,v4\n",
    "saige": "A var 7:1000:C:A v2\nA anno lof lof\nnone var\nB var 7:3000:C:A 7:4000:C:T\nB anno lof lof\n",
    "older saige": "A\t7:1000_C/A\t7:2000_C/A\nnone\nB\t7:3000_C/A\t7:4000_C/T\n",
}


@pytest.mark.parametrize("command", ["sets", "haplo"])
@pytest.mark.parametrize("form", SAME)
def test_whole_and_in_parts_as_from_a_list(survscan, study, command, form):
    survscan.table(command, *study, "--sets", written("A v1\nA v2\nnone other\nB v3\nB v4\n", "list"), out="want")
    scan = [command, "--sets", written(SAME[form])]
    survscan.table(*scan, *study, "--sets-format", form.split()[-1], out="whole")
    survscan.does("merge", *split(survscan, *scan, count=2, study=study), "--out", "merged")
    assert tables(f"merged.{command}") == tables(f"whole.{command}") == tables(f"want.{command}")


@pytest.mark.parametrize("command", ["sets", "haplo"])
def test_examples_of_the_manual(survscan, study, command):
    Path("made.bim").write_text(Path("made.bim").read_text().replace("v", "rs").replace("2000\tA\tC", "2000\tT\tG"))
    block = MANUAL.read_text().split("```\n# ranges")[1].split("```")[0]
    examples = dict(example.split("\n", 1) for example in f"ranges{block}".split("\n# "))
    assert list(examples) == list(get_args(SetsFormatName))
    options = [*study, *["--weights", "flat"] * (command == "sets"), "--sets"]
    want = survscan.table(command, *options, written("CFTR rs1\nCFTR rs2\n"))
    for form, text in examples.items():
        assert survscan.table(command, *options, written(text, f"genes.{form}")).equals(want)
        assert f"read as --sets-format {form}" in survscan.messages


def test_gzipped_from_a_pipe(survscan, study):
    want = survscan.sets(*study, "--sets", written(SAME["plink"]))
    survscan.process("sets", *study, "--sets", "/dev/stdin", input=gzip.compress(SAME["saige"].encode()))
    assert read_table("survscan.sets.tsv").equals(want)


def used(survscan, study, text, *options):
    survscan.sets(*study, "--sets", written(text), "--list-variants", *options)
    return read_table("run.sets.variants.tsv")


@pytest.mark.parametrize(
    ("name", "want", "message"),
    [
        ("chr7:4000:c:t", ["v4"], "1 variants of file are found by place"),
        ("7:4000_C/CT", ["v5"], "0 of them with the alleles swapped"),
        ("23:1000:C:A", ["v6"], "found by place"),
        ("7:4000:T:C", ["v4"], "1 of them with the alleles swapped"),
        ("7:4000:CT:C", [], "Warning: 1 indels of file are left out"),
        ("7:4000:C:G", [], "1 IDs in file are not in made.bim ('7:4000:C:G')"),
        ("8:4000:C:T", [], "1 IDs in file are not in"),
    ],
)
def test_place_and_alleles(survscan, study, name, want, message):
    assert list(used(survscan, study, f"A var v1 {name}\n").SNP) == ["v1", *want]
    assert message in survscan.messages


def test_an_id_comes_before_a_place(survscan, study):
    Path("made.bim").write_text(Path("made.bim").read_text().replace("v2", "7:1000:C:A"))
    assert list(used(survscan, study, "A var 7:1000:C:A\n").SNP) == ["7:1000:C:A"]


def test_several_ids_in_a_cell_of_a_list(survscan, study):
    options = *study, "--sets", written("A v1,v2\nB v3\n")
    survscan.refuses(*options, command="sets", code=3, naming=["file", "'v1,v2' is several IDs"])


WEIGHTED = "A var v1 v2 v3\nA anno lof missense lof\nA weight 2 0.5 3\nB var v3 v4\nB anno lof other\nB weight 3 NA\n"


@pytest.mark.parametrize("text", [WEIGHTED, "A\t7:1000_C/A;2\tv2;0.5\tv3;3\nB\tv3;3\tv4;NA\n"])
def test_weights_of_a_group_file_are_used(survscan, study, text):
    assert list(used(survscan, study, text).WEIGHT) == [2, 0.5, 3, 3]
    own, weights = read_table("run.sets.tsv"), written("v1 2\nv2 0.5\nv3 3\n", "weights")
    assert survscan.sets(*study, "--sets", written("A v1 v2 v3 END B v3 v4 END"), "--weights", weights).equals(own)


def test_weights_that_are_not_used_get_a_warning(survscan, study):
    assert 2 not in list(used(survscan, study, WEIGHTED, "--weights", "beta:1,25").WEIGHT)
    assert "Warning: file has weights, and --weights takes their place" in survscan.messages
    survscan.table("haplo", *study, "--sets", "file")
    assert "Warning: file has weights, which play no part" in survscan.messages


def test_weights_that_cannot_be_used(survscan, study):
    options = *study, "--sets", written(WEIGHTED.replace("v3 v4", "v3 v3").replace("3 NA", "4 1"))
    survscan.refuses(*options, command="sets", code=3, naming=["file, set 'B'", "'v3'", "weights 4 and 1"])
    survscan.sets(*options, "--weights", "flat")
    written(WEIGHTED.replace("0.5", "-0.5"))
    survscan.refuses(*options, "--kernel", "ibs", command="sets", code=3, naming=["'v2'", "-0.5", "IBS"])


def test_annotations(survscan, study):
    used(survscan, study, WEIGHTED)
    assert "Warning: file: variants enter their sets whatever their annotation ('lof', 'miss" in survscan.messages
    chosen = used(survscan, study, WEIGHTED, "--annotation", "lof,splice")
    assert chosen[["SET", "SNP", "WEIGHT"]].to_numpy().tolist() == [["A", "v1", 2], ["A", "v3", 3], ["B", "v3", 3]]
    assert "Warning: file: no variant has --annotation 'splice'" in survscan.messages
    survscan.refuses(*study, "--sets", "file", "--annotation", "LoF", command="sets", code=3, naming=["'LoF'", "'lof'"])


@pytest.mark.parametrize("sets", [["--sets", "ranges"], ["--sets", "list"], ["--window", 2]])
def test_annotation_needs_a_group_file(survscan, study, sets):
    written("7 1 9000 A\n", "ranges")
    written("A v1\n", "list")
    for command in ("sets", "haplo"):
        assert survscan.call(command, *study, *sets, "--annotation", "lof") == 2 and "--annotation" in survscan.messages
