"""Any bytes give a table, or an error that names the file. Kinship has its own such test."""

import gzip
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survscan.errors import InputError
from survscan.io.genotypes.plink1 import BimFile
from survscan.io.genotypes.sample_files import read_parents
from survscan.io.sets.set_definitions import ListedSets
from survscan.io.sets.set_formats import read_sets
from survscan.io.tables.incidence import read_incidence
from survscan.io.tables.named_tables import TableFile
from survscan.io.tables.people_ids import People
from survscan.io.tables.people_lists import read_people_list
from survscan.io.tables.variant_lists import read_variant_list, read_weights
from survscan.study.phenotypes.design import DesignVariable
from survscan.study.phenotypes.outcomes import read_events, read_times, read_trait

FILE = Path("any.txt")
PIECES = [
    *'\n\r\t ,;|"#-.\\_01\xa0\ufeff²７é',
    *("", "NA", "nan", "inf", "e999", "-9", "#N/A", "#REF!", "1,000", "9" * 5000),
    *("IID", "ID", "FID", "SNP", "x", "END", "var", "anno", "weight", "track ", "START"),
]
EDITS = st.tuples(st.integers(0, 70), st.sampled_from([0, 0, 1, 2, 5, 9999]), st.sampled_from(PIECES))


@st.composite
def contents(draw, samples):
    """Mostly a good file with some slips, since random bytes seldom get past the header."""
    text = draw(st.sampled_from(samples))
    for start, length, piece in draw(st.lists(EDITS, max_size=5)):
        text = text[:start] + piece + text[start + length :]
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16", "cp1252"])), "replace")
    content = gzip.compress(content, mtime=0) if draw(st.integers(0, 9)) == 9 else content
    if draw(st.integers(0, 4)) == 4:
        content = content[: draw(st.integers(0, len(content)))] + draw(st.binary())
    return content


def table(choice):
    file = TableFile(FILE, None, (None, ("NA", "999"))[choice % 2])
    read = file.read([name := file.resolve_name("x", "--time")])
    column = read.columns[name]
    values = [
        read_times,
        read_trait,
        lambda x: read_events(x, ())[0],
        lambda x: DesignVariable.covariate(x, False).values,
    ]
    got = values[choice % 7 % 4](column)
    assert len(got) == len(set(read.people.matching_keys(True))) and all(read.people.iids) and not np.isinf(got).any()


def people(choice):
    read = read_people_list(FILE, (None, "x")[choice % 2], People(Path("study.fam"), None, ["a", "b"]))
    assert all(read.iids) and (read.fids is None or len(read.fids) == len(read.iids))


def variants(_):
    assert not read_variant_list(FILE) & {b"", b"."}


def weights(choice):
    read = read_weights(FILE, signed := bool(choice % 2))
    assert read and all(math.isfinite(weight) and (signed or weight >= 0) for weight in read.values())


def incidence(_):
    bands = read_incidence(FILE)
    assert [band.end for band in bands[:-1]] == [band.start for band in bands[1:]]
    assert bands and all(0 <= band.start < band.end and 0 <= band.rate < math.inf for band in bands)


def sets(choice):
    read = read_sets(FILE, [*[None] * 6, "ranges", "bed", "list", "plink", "regenie", "saige"][choice % 12])
    assert read.sets and all(name and "\t" not in name for name in read.sets)
    if isinstance(read, ListedSets):
        for extra in read.weights, read.annotations:
            assert all(len(values) == len(read.sets[name]) for name, values in extra.items())
    else:
        assert all(part.start <= part.end + 1 for parts in read.sets.values() for part in parts)


def fam(_):
    read = read_parents(FILE)
    assert len(set(read.people.matching_keys(True))) == len(read.fathers) == len(read.mothers) > 0


def bim(_):
    read = BimFile(FILE)
    assert len(read.read(np.arange(read.count))) == read.count > 0


SAMPLES = {
    table: ["FID IID x\nf a 1\nf b 0\ng c NA\n", "x;ID\n1,5;a\n;b\n", '"IID" "x"\n"1" "a" 717\n"2" "b" "u"\n', ""],
    people: ["a\nb\nc\n", "f a\nf b\n", "#FID\tIID\nf\ta\n", '"","x"\n"1","a"\n"2","b"\n', "title\nID,eid\na,a\n", ""],
    variants: ["rs1\nrs2 rs3\n", "rs1,rs2\n", "P,SNP,ID\n0.1,rs1,a\n0.2,rs2,b\n", '"x"\n"1" "rs1"\n"2" "rs2"\n', ""],
    weights: ["rs1 0.5\nrs2 NA\n", "title\nw;maf;SNP\n0,5;1;rs1\n2;1;rs2\n", '"","SNP","W"\n"1","rs1",2\n', ""],
    incidence: ["0 40 0.004\n40 Inf 0.07\n", "RATE;END;START\n0,1;5;0\n0,2;;5\n", '"a" "b" "c"\n"1" 0 1 2\n', ""],
    sets: [
        "7 100 200 A\n7 5 9 B\n",
        "GENE,CHR,START,END\nA,7,1,2\n",
        "track name=a\nchr1\t0\t10\n",
        "SET SNP\nA rs1\nB rs2\n",
        "A\nrs1\nEND\n\nB rs2 END\n",
        "A 7 100 rs1,rs2\nB X 5 rs3\n",
        "A var rs1 rs2\nA anno a b\nA weight 1 2\nB var rs3\nB anno a\nB weight 3\n",
        "A\t7:1_A/C;1\trs2;2\nB\trs3;1\n",
        "",
    ],
    fam: ["f a 0 0 1 -9\nf b a 0 F 2\n", ""],
    bim: ["1\trs1\t0\t1000\tA\tC\nchrX . 0 1e+05 A CT\n", ""],
}


# It takes seconds to refuse a weight of 5,000 digits and a letter.
READERS = [pytest.param(read, marks=pytest.mark.slow) if read is weights else read for read in SAMPLES]


@pytest.mark.parametrize("read", READERS, ids=lambda read: read.__name__)
@settings(max_examples=400)
@given(data=st.data(), choice=st.integers(0, 83))
def test_any_bytes_are_read_or_refused(read, data, choice):
    FILE.write_bytes(data.draw(contents(SAMPLES[read])))
    try:
        read(choice)
    except InputError as error:
        assert str(error).startswith(FILE.name) and "\n" not in str(error) and len(str(error)) < 2000
