"""Lists of people and of variants, as users bring them."""

import gzip
from pathlib import Path

import pytest

from survscan.errors import InputError
from survscan.io.tables.people_ids import People
from survscan.io.tables.people_lists import read_people_list
from survscan.io.tables.variant_lists import read_variant_list


def written(content):
    Path("list").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path("list")


@pytest.mark.parametrize(
    "content",
    [
        "007\nNA\né\n",
        "\r\n007 \r\n\r\nNA\r\né".encode("utf-16"),
        "007,\nNA,\né,\n".encode("cp1252"),
        gzip.compress("\ufeff007\nNA\né\n".encode(), mtime=0),
        "# the ID of each case\n007\nNA\né\n",
        "Cases of 2024\n\neid\n007\nNA\né\n",
        '"x"\n"1" "007"\n"2" "NA"\n"3" "é"\n',
        '"","x"\n"1","007"\n"2","NA"\n"3","é"\n',
        "IID\n4 007\n8 NA\n9 é\n",
        '"IID"\n"4","007"\n"8","NA"\n"9","é"\n',
        "#IID\n007\n#IID\nNA\né\n",
        "007\n#IID\nNA\né\n",
        "age;Id\n1,5;007\n;NA\n3;é\n",
    ],
)
def test_people_without_families(content):
    assert read_people_list(written(content), None) == People(Path("list"), None, ["007", "NA", "é"])


@pytest.mark.parametrize(
    "content",
    [
        "f 1\ng\t2\n  g   3\n",
        "f;1;\ng;2;\ng;3;\n",
        "# FID IID\nf 1\ng 2\ng 3\n",
        "iid,Fid\n1,f\n2,g\n3,g\n",
        '"V1" "V2"\n"4" "f" 1\n"8" "g" 2\n"9" "g" 3\n',
        '"","FID","IID"\n"4","f",1\n"8","g",2\n"9","g",3\n',
    ],
)
def test_people_in_families(content):
    assert read_people_list(written(content), None) == People(Path("list"), ["f", "g", "g"], ["1", "2", "3"])


def test_other_id_column():
    assert read_people_list(written("ID,sample\n1,a\n2,b\n"), "sample").iids == ["a", "b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\nb c\nd\ne\n", "line 2: expected an ID, found 'b c'"),
        ("FID,IID\nf,1\nf,2,3\n", "line 3: expected 2 fields"),
        ("FID,IID\nf,1\nf,\n", "line 3: no ID"),
        ("ID,eid\n1,1\n2,7\n", "line 3.*'2'.*'7'.*--id-col"),
        ("a b c\n", "first column should be the family ID.*'a'"),
        ("a 1\nb 0\n", "first column should be the family ID.*'a', 'b'"),
    ],
)
def test_faults_among_people(content, message):
    with pytest.raises(InputError, match=f"^list.*{message}"):
        read_people_list(written(content), None, People(Path("study.fam"), ["0"] * 4, ["a", "b", "c", "1"]))


@pytest.mark.parametrize(
    "content",
    [
        "rs1\nrs2;rs3\n7:5:A:C,G\n",
        "# hits\r\nrs1 rs2;rs3\t7:5:A:C,G .\r\n".encode("utf-16"),
        '"rs1",\n"rs2;rs3",\n"7:5:A:C,G",\n',
        '"","x"\n"1","rs1"\n"2","rs2;rs3"\n"3","7:5:A:C,G"\n',
        '"x"\n"1" "rs1"\n"2" "rs2;rs3"\n"3" "7:5:A:C,G"\n',
        'Top hits\nP,SNP,LEAD\n0.1,rs1,rs9\n0.2,rs2;rs3,rs9\n0.3,"7:5:A:C,G",rs9\n',
        "##source=x\n#CHROM\tPOS\tID\n7\t1\trs1\n7\t2\trs2;rs3\n7\t5\t7:5:A:C,G\n",
    ],
)
def test_variants(content):
    assert read_variant_list(written(content)) == {b"rs1", b"rs2;rs3", b"7:5:A:C,G"}


@pytest.mark.parametrize(
    "content", ["rs1,rs2,rs3", "rs1,rs2,\nrs3\n", "rs1, rs2, rs3\n", "SNPID rsid\nrs1 rs2\nrs3 .\n"]
)
def test_several_variants_on_a_line(content):
    assert read_variant_list(written(content)) == {b"rs1", b"rs2", b"rs3"}


def test_row_of_variants_with_a_cell_too_many():
    with pytest.raises(InputError, match=r"list, line 3: expected 2 fields, found '0,2,rs2'"):
        read_variant_list(written("P,SNP\n0.1,rs1\n0,2,rs2\n"))
