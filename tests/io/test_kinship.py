"""Every format of kinship, written here from one small matrix."""

import gzip
import os
import threading
from contextlib import suppress
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from survscan.errors import InputError
from survscan.io.tables.people_ids import People
from survscan.study.relatives.kinship_sources import KinshipChoice, load_relatedness

FIDS, IIDS = ["f", "f", "g", "f", "g", "h", "h"], ["007", "7", "NA", "1e5", "a-b", "x", "y"]
RELATED = {("007", "7"): 0.5, ("007", "1e5"): 0.25, ("7", "1e5"): 0.125, ("NA", "a-b"): 1.0, ("a-b", "y"): 0.0625}
GENOTYPED = People(Path("study.fam"), FIDS[::-1], IIDS[::-1])
WANT = {frozenset(pair): value for pair, value in RELATED.items()}
N = len(IIDS)
MATRIX = np.array([[WANT.get(frozenset((a, b)), float(a == b)) for a in IIDS] for b in IIDS])
FRAME = pd.DataFrame(MATRIX, IIDS, IIDS)
TRIANGLE = list(zip(*np.tril_indices(N), strict=True))
IDS = "".join(f"{fid}\t{iid}\n" for fid, iid in zip(FIDS, IIDS, strict=True))


def load(source, scale=None, genotyped=GENOTYPED):
    got = load_relatedness(KinshipChoice((str(source),), scale), genotyped, np.arange(len(genotyped)))
    pairs = zip(got.first, got.second, got.correlation, strict=True)
    return {frozenset((genotyped.iids[i], genotyped.iids[j])): value for i, j, value in pairs}


def write(name, content):
    content = content.encode() if isinstance(content, str) else content
    Path(name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    return name


def pairs(header, row, cells=None):
    """In `row`, f and g are the FIDs, a and b the IIDs, k the kinship and r twice that."""
    lines = [
        row.format(f=FIDS[i], a=IIDS[i], g=FIDS[j], b=IIDS[j], k=MATRIX[i, j] / 2, r=MATRIX[i, j], n=n)
        for n, (i, j) in enumerate(cells or combinations(range(N), 2), 1)
    ]
    return "".join(f"{line}\n" for line in [header, *lines] if line)


def rows(matrix):
    return "".join("\t".join(map(str, row)) + "\n" for row in matrix if len(row))


def indexed(row, origin):
    return "".join(row.format(i + origin, j + origin, MATRIX[i, j]) + "\n" for i, j in TRIANGLE)


def r_table(names):
    return " ".join(f'"{name}"' for name in names) + "\n" + FRAME.to_csv(sep=" ", header=False, quoting=2)


PLINK2 = pairs("#FID1\tIID1\tFID2\tIID2\tNSNP\tHETHET\tIBS0\tKINSHIP", "{f}\t{a}\t{g}\t{b}\t99\t0.1\t0\t{k}")
KING = pairs("FID1\tID1\tFID2\tID2\tN_SNP\tHetHet\tIBS0\tKinship", "{f}\t{a}\t{g}\t{b}\t99\t0.1\t0\t{k}")
ALONE = {
    "plink2": PLINK2,
    "plink2 without FID": pairs("#IID1\tIID2\tKINSHIP", "{a}\t{b}\t{k}"),
    "plink2 with SID": pairs("#FID1\tID1\tSID1\tFID2\tID2\tSID2\tKINSHIP", "{f}\t{a}\t0\t{g}\t{b}\t0\t{k}"),
    "plink2 with FID 0": pairs("#FID1 IID1 FID2 IID2 KINSHIP", "0 {a} 0 {b} {k}"),
    "KING": KING,
    "KING twice": KING + KING,
    "KING from Windows": ("Run 2\n\n" + KING).replace("\n", "\r\n").encode("utf-16"),
    "KING --related": pairs(
        "FID1\tID1\tFID2\tID2\tN_SNP\tKinship\tPropIBD\tInfType", "{f}\t{a}\t{g}\t{b}\t99\t{k}\t0.9\tDup/MZ"
    ),
    "UK Biobank": pairs("ID1 ID2 HetHet IBS0 Kinship", "{a} {b} 0.1 0 {k}"),
    "genome": pairs("  FID1  IID1  FID2  IID2 RT    EZ  PI_HAT PHE", "   {f}  {a}   {g}  {b} UN    NA  {r}  -1 "),
    "three columns": pairs("", "{a} {b} {k}", TRIANGLE),
    "three with header": pairs("Var1,Var2,value", "{a},{b},{r}", TRIANGLE),
    "three with loose header": pairs("ID1\tID2\tkinship", "{a}\t{b}\t{r}", TRIANGLE),
    "three from write.table": pairs('"i" "j" "x"', '"{n}" "{a}" "{b}" {r}', TRIANGLE),
    "three from write.csv": pairs('"","ID1","ID2","x"', '"{n}","{a}","{b}",{r}', TRIANGLE),
    "value first": pairs("value,ID1,ID2", "{r},{a},{b}", TRIANGLE),
    "title of three words": pairs("Kinship of cohort", "{a} {b} {k}", TRIANGLE),
    "three among others": pairs("ID1,ID2,kin,k0,note", "{a},{b},{k},0.3,full sib", TRIANGLE),
    "title": pairs("Exported on Monday 3 May 2024", "{a}\t{b}\t{k}", TRIANGLE),
    "decimal commas": pairs("a;b;c", "{a};{b};{k};", TRIANGLE).replace(".", ","),
    "five columns": pairs("", "{f} {a} {g} {b} {r}", TRIANGLE),
    "pandas": FRAME.to_csv(),
    "pandas with a corner": (FRAME / 2).to_csv(sep="\t", index_label="IID"),
    "no row names": FRAME.to_csv(index=False),
    "rows in another order": FRAME[::-1].to_csv(),
    "upper triangle": FRAME.where(np.triu(np.ones((N, N), bool))).to_csv(),
    "write.table": r_table(IIDS),
    "data.frame": r_table(["X007", "X7", "NA.", "X1e5", "a.b", "x", "y"]),
}
LOWER = [MATRIX[i, : i + 1] for i in range(N)]
BESIDE_IDS = {
    "triangle.rel": rows(LOWER),
    "square.rel": rows(MATRIX),
    "square0.rel.gz": rows(np.tril(MATRIX)),
    "square8.rel.bin": MATRIX.tobytes(),
    "square4.rel.bin": np.tril(MATRIX).astype("<f4").tobytes(),
    "triangle8.rel.bin": np.concatenate(LOWER).tobytes(),
    "a.grm.bin": np.concatenate(LOWER).astype("<f4").tobytes(),
    "a.grm": indexed("{}\t{}\t1000\t{}", 1),
    "a.grm.gz": indexed("{}\t{}\t1.000000e+03\t{:e}", 1),
    "a.grm.sp": indexed("{}\t{}\t{}", 0),
    "triangle.king": rows(row[:-1] / 2 for row in LOWER),
    "square.king": rows(MATRIX / 2),
    "triangle.king.bin": np.concatenate([row[:-1] / 2 for row in LOWER]).tobytes(),
}
MTX = f"%%MatrixMarket matrix coordinate real symmetric\n{N} {N} {len(TRIANGLE)}\n" + indexed("{} {} {}", 1)


def write_with_ids(name, content, ids=IDS):
    write(".".join(name.split(".")[:2]) + (".sampleIDs.txt" if ".mtx" in name else ".id"), ids)
    return write(name, content)


@pytest.mark.parametrize("name", ["file.txt", "file.gz"])
@pytest.mark.parametrize("form", ALONE)
def test_files_that_name_their_people(form, name):
    assert load(write(name, ALONE[form])) == pytest.approx(WANT)


@pytest.mark.parametrize("ids", [IDS, "#FID\tIID\n" + IDS, "\n".join(["#IID", *IIDS])])
@pytest.mark.parametrize("name", BESIDE_IDS)
def test_files_beside_their_ids(name, ids):
    assert load(write_with_ids(name, BESIDE_IDS[name], ids)) == pytest.approx(WANT)


@pytest.mark.parametrize("symmetry", ["symmetric", "general"])
def test_matrix_market(symmetry):
    scipy.io.mmwrite("a.mtx", scipy.sparse.coo_array(MATRIX), comment="sparse GRM", symmetry=symmetry)
    write("a.mtx.sampleIDs.txt", "\n".join(IIDS))
    assert load("a.mtx") == load("a.mtx.sampleIDs.txt") == pytest.approx(WANT)


def test_king_within_families_takes_the_estimate():
    write("a.kin", "FID\tID1\tID2\tN_SNP\tZ0\tPhi\tHetHet\tIBS0\tKinship\tError\nf\t007\t7\t9\t0\t0.25\t0\t0\t0.2\t0\n")
    assert load("a.kin") == pytest.approx({frozenset(("007", "7")): 0.4})


@pytest.mark.parametrize("form", ["plink2", "pandas", "three columns"])
def test_pipe(form):
    os.mkfifo("pipe")
    threading.Thread(target=write, args=("pipe", ALONE[form])).start()
    assert load("pipe") == pytest.approx(WANT)


@pytest.mark.parametrize("ids", [("1", "2"), ("id1", "id2"), ("1.1", "12.3")])
@pytest.mark.parametrize(
    "content",
    [
        "{0} {0} 1\n{0} {1} 0.5\n{1} {1} 1\n",
        "{0} {1} 0.5\n{0} {0} 1\n{1} {1} 1\n",
        ",{0},{1}\n{0},1,0.5\n{1},0.5,1\n",
        "{0} {1}\n{0} 1 0.5\n{1} 0.5 1\n",
        "IID {0} {1}\n{0} 1 0.5\n{1} 0.5 1\n",
    ],
)
def test_small_matrix_is_told_from_three_columns(content, ids):
    genotyped = People(Path("study.fam"), None, list(ids))
    assert load(write("a", content.format(*ids)), genotyped=genotyped) == pytest.approx({frozenset(ids): 0.5})


@pytest.mark.parametrize("source", ["a", "a.grm", "a.grm.id", "a.grm.N.bin"])
def test_prefix_or_companion(source):
    write_with_ids("a.grm.bin", BESIDE_IDS["a.grm.bin"])
    assert load(source) == pytest.approx(WANT)
    write("a.grm.sp", BESIDE_IDS["a.grm.sp"])
    with pytest.raises(InputError, match=r"a\.grm\.bin or a\.grm\.sp"):
        load(source)


@pytest.mark.parametrize(
    ("name", "content", "naming"),
    [
        ("a.txt", "", ["empty"]),
        ("a.txt", "FID IID sex\nf 007 M\nf 7 F\n", ["no kinship format"]),
        ("a.txt", rows(MATRIX), ["no kinship format"]),
        ("a.txt", "x y 0.2x\n007 7 0.25\n", ["line 1", "'0.2x'"]),
        ("a.txt", "007 7\nx y 0.25\nx 7 0.25\n", ["line 1", "3 fields"]),
        ("a.txt", "007,7,0.25\nx,,0.25\n", ["line 2", "ID is empty"]),
        ("a.kin0", "#IID1 IID2 KINSHIP\n" + "x y 0.25\n" * 9000 + "x 7 0_1\n", ["line 9002", "'0_1'"]),
        ("a.kin0", "#IID1 IID2 KINSHIP\nx y 0.25\nx 7\n0.25 x y 0.25\n", ["line 3", "3 fields"]),
        ("a.kin0", "#IID1 IID2 NSNP IBS0\nx y 9 0\n", ["line 1", "KINSHIP", "'IBS0'"]),
        ("a.csv", FRAME[:-1].to_csv(), ["no row for 'y'"]),
        ("a.csv", FRAME.rename(index={"y": "z"}).to_csv(), ["line 8", "'z'"]),
        ("a.csv", FRAME.rename(columns={"y": "x"}).to_csv(), ["line 1", "'x' twice"]),
        ("a.csv", FRAME.to_csv().replace("0.5", "#REF!", 1), ["line 2", "'#REF!' is not a number"]),
        ("a.csv", FRAME.to_csv()[:-5], ["line 8", "7 fields"]),
        ("a.csv", FRAME.to_csv().replace("0.5", "0.4", 1), ["line 3", "0.5", "0.4 on line 2"]),
        ("a.rel", rows(LOWER[:-1]), ["6 rows", "7 people", "a.rel.id"]),
        ("a.rel", rows([*LOWER, [1]]), ["line 8"]),
        ("a.rel", rows(MATRIX[:, 1:]), ["line 1", "6 values"]),
        ("a.grm.bin", BESIDE_IDS["a.grm.bin"][:-4], ["108 bytes", "7 people"]),
        ("a.grm.sp", indexed("{} {} {}", 1), ["line 22", "'7'", "from 0 to 6"]),
        ("a.grm", indexed("{} {} 9 {}", 0), ["line 1", "'0'", "from 1 to 7"]),
        ("a.mtx", MTX.rsplit("\n", 2)[0], ["27 entries", "28"]),
        ("a.mtx", MTX.replace("7 7 28", "8 8 28"), ["8 rows", "7 people"]),
        ("a.mtx", MTX.replace("real", "pattern"), ["line 1", "real values"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_bad_files(name, content, naming):
    with pytest.raises(InputError) as error:
        load(write_with_ids(name, content))
    assert [word for word in [name, *naming] if word not in str(error.value)] == []


def test_bad_lists_of_ids():
    with pytest.raises(InputError, match=r"listed in a\.rel\.id"):
        load(write("a.rel", rows(LOWER)))
    with pytest.raises(InputError, match=r"a\.rel\.id, lines 7 and 8"):
        load(write_with_ids("a.rel", rows(LOWER), "#FID IID\n" + IDS.replace("y", "x")))


SAMPLES = [*(("a.txt", content) for content in ALONE.values()), *BESIDE_IDS.items(), ("a.mtx", MTX)]
PIECES = [b"", b"\n", b"\t", b" ", b",", b'"', b"#", b"-", b"nan", b"inf", b"e999", b"e-320", b"\xff\xff\xff\x7f"]
EDITS = st.tuples(st.integers(0, 400), st.integers(0, 9) | st.just(9999), st.sampled_from(PIECES) | st.binary())


@settings(max_examples=500)
@given(st.sampled_from(SAMPLES), st.lists(EDITS, max_size=4), st.sampled_from([None, "kinship"]))
def test_any_bytes_are_read_or_refused(sample, edits, scale):
    name, content = sample
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for start, length, piece in edits:
        content[start : start + (len(piece) if name.endswith(".bin") else length)] = piece
    with suppress(InputError):
        assert all(0 < value <= 1 for value in load(write_with_ids(name, bytes(content)), scale).values())


def test_row_numbers_are_not_taken_for_ids():
    numbered = People(Path("study.fam"), None, ["1", "2", "3"])
    with pytest.raises(InputError, match=r"0 to 2.*\.grm\.sp"):
        load(write("renamed.txt", "0 0 1\n1 0 0.5\n1 1 1\n2 1 0.25\n2 2 1\n"), genotyped=numbered)
