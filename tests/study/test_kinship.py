"""Scales, thresholds, and the alignment of kinship with the people analysed."""

import logging
import tracemalloc
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from survscan.errors import InputError, UsageError
from survscan.io.genotypes.sample_files import read_fam
from survscan.study.relatives import kinship_values
from survscan.study.relatives.kinship_sources import KinshipChoice, load_relatedness

# c and d are the children of a and b, and e is the child of c and d.
FAM = "f a 0 0 1 0\nf b 0 0 2 0\nf c a b 1 0\nf d a b 2 0\nf e c d 1 0\ng z 0 0 1 0\n"
KIN0 = "#IID1 IID2 KINSHIP\n"
KING_KIN = "FID ID1 ID2 N_SNP Phi Kinship\nf a c 9 0.25 0.25\n"
KING_KIN0 = "FID1 ID1 FID2 ID2 N_SNP Kinship\nf a g z 9 0.125\n"


@pytest.fixture(autouse=True)
def logged(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("survscan"), "propagate", True)
    caplog.set_level(logging.INFO, "survscan")


def load(*sources, scale=None, least=None, positions=None, fam=FAM):
    """A source with a line end is a file's content. The result is by pairs of IDs, run together."""
    Path("study.fam").write_text(fam)
    people = read_fam(Path("study.fam"))
    names = [f"source{k}" if "\n" in source else source for k, source in enumerate(sources)]
    for name, source in zip(names, sources, strict=True):
        if name != source:
            Path(name).write_text(source)
    positions = np.arange(len(people)) if positions is None else np.array(positions)
    got = load_relatedness(KinshipChoice(tuple(names), scale, least), people, positions)
    pairs = list(zip(got.first, got.second, strict=True))
    assert got.people == len(positions) and pairs == sorted(set(pairs)) and (got.first < got.second).all()
    iids = people.take(positions).iids
    return {iids[i] + iids[j]: round(value, 6) for (i, j), value in zip(pairs, got.correlation.tolist(), strict=True)}


def refused(*sources, naming, **options):
    with pytest.raises(InputError) as error:
        load(*sources, **options)
    assert [word for word in naming if word not in str(error.value)] == []


def warnings(caplog):
    return " ".join(record.getMessage() for record in caplog.records if record.levelno == logging.WARNING)


def crowd(people):
    return "".join(f"0 p{k} 0 0 1 0\n" for k in range(people))


def test_pedigree_is_divided_by_its_diagonal():
    inbred = round(0.375 / np.sqrt(0.5 * 0.625), 6)
    assert load("fam", positions=[4, 2, 3]) == {"ec": inbred, "ed": inbred, "cd": 0.5}
    assert load("fam", least=0.375) == {"ce": inbred, "de": inbred}


def test_pedigree_and_its_table_agree():
    table = KIN0 + "".join(f"{a} {b} 0.25\n" for a, b in ("ac", "ad", "bc", "bd", "cd"))
    assert load("fam", positions=[0, 1, 2, 3, 5]) == load(table)


def test_people_are_aligned_by_id(caplog):
    assert load(KIN0 + "z a 0.25\nb c 0.25\nstranger a 0.25\nd z 0.125\n", positions=[5, 3, 1, 0]) == {
        "za": 0.5,
        "zd": 0.25,
    }
    assert "match no genotyped person ('stranger')" in caplog.text and not warnings(caplog)
    assert "1 people have no relative; 1 families (1 of 3); the largest has 3" in caplog.text


def test_the_same_id_in_two_families():
    fam = FAM + "h a 0 0 1 0\n"
    assert load("h a g z 0.25\n", scale="kinship", fam=fam) == {"za": 0.5}
    refused(KIN0 + "a z 0.25\n", fam=fam, naming=["'a'", "2 people"])


def test_no_id_in_common(caplog):
    strangers = KIN0 + "x y 0.25\n"
    refused(strangers, naming=["source0", "'x', 'y'", "'f a'", "leave out --kinship"])
    refused(KING_KIN, "#FID1 IID1 FID2 IID2 KINSHIP\nq a q z 0.25\n", naming=["source1", "FIDs do not"])
    assert load(KING_KIN, strangers) == {"ac": 0.5}
    assert "source1: nobody here" in warnings(caplog)


@pytest.mark.parametrize("content", [KIN0, "a,b,value\n", "FID1,ID1,FID2,ID2,N_SNP,Kinship\n", KIN0 + "a c 0.25\n"])
def test_nobody_analysed_is_related(content, caplog):
    assert load(content, positions=[0, 1]) == {}
    assert "No two of the 2 people" in warnings(caplog)


def test_matrix_that_lacks_people(caplog):
    assert load(",a,c\na,1.21,0.55\nc,0.55,1\n", positions=[0, 1, 2]) == {"ac": 0.5}
    assert "1 people analysed are not in source0" in warnings(caplog) and "'f b'" in warnings(caplog)


def test_scale():
    refused("a c 0.25\n", naming=["source0", "no diagonal", "--kinship-scale"])
    refused("a c 0.25\na a 2\n", naming=["about 2", "--kinship-scale"])
    assert load("a c 0.25\n", scale="kinship") == load(KIN0 + "a c 0.25\n", scale="kinship") == {"ac": 0.5}
    assert load("a c 0.25\n", scale="relatedness") == load("a c 0.25\nz z 1\n") == {"ac": 0.25}
    assert load(",a,c\na,0,0.25\nc,0.25,0\n", scale="kinship") == {"ac": 0.5}


def test_scale_that_contradicts():
    refused(KIN0 + "a c 0.25\n", scale="relatedness", naming=["--kinship-scale relatedness", ".kin0"])
    refused("a c 0.25\na a 1\n", scale="kinship", naming=["--kinship-scale kinship", "about 1"])
    with pytest.raises(UsageError, match="--kinship fam"):
        load("fam", scale="relatedness")


def test_twins_and_impossible_values(caplog):
    assert load(KIN0 + "c d 0.5\na b 0.52\n") == {"ab": 1, "cd": 1}
    assert "2 pairs are identical twins" in caplog.text
    refused("a c 0.5\nc d 0.98\n", scale="kinship", naming=["line 2", "'c', 'd'", "0.98", "scale relatedness"])
    refused(KIN0 + "c d inf\n", naming=["line 2", "inf"])
    assert load(KIN0 + "c d 0.8\nc c 1\nd d 1\n") == {"cd": 0.8}


def test_missing_and_negative_values(caplog):
    assert load(KIN0 + "a b nan\na c -inf\na d NA\nc d 0.01\n") == {"cd": 0.02}
    assert "3 missing values" in caplog.text
    assert load(KIN0 + "a b -2.5\nc d 0.25\n") == {"cd": 0.5}


def test_repeated_pairs(caplog):
    assert load(KIN0 + "a c 0.0625\nc a 0.062\n") == {"ac": 0.125}
    refused(KIN0 + "a c 0.25\nb d 0.25\nc a 0\n", naming=["line 2", "0.25", "0 on line 4"])
    assert load(KIN0 + "a c 0.2\nb d 0.25\n", KIN0 + "c a 0.25\nb d 0.25\n") == {"ac": 0.5, "bd": 0.5}
    assert "1 pairs differ" in caplog.text


def test_threshold():
    values = "a b 0.022\na c 0.0221\na d 0.125\n"
    assert list(load(KIN0 + values)) == ["ab", "ac", "ad"]
    assert list(load(KIN0 + values + "a e -0.001\n")) == ["ac", "ad"]
    assert list(load(KIN0 + values + "a e -0.001\na z 0\n", least=0)) == ["ab", "ac", "ad"]
    assert list(load(KIN0 + values, least=0.125)) == ["ad"]
    assert list(load("IID1 IID2 PI_HAT\na b 0.044\na c 0.0442\n")) == ["ac"]
    assert list(load("a a 1\na b 0.2\na c 0.25\n", least=0.125)) == ["ac"]


@pytest.mark.parametrize(("people", "kept"), [(300, 300 * 299 // 2), (500, 1)])
def test_very_many_tiny_values_are_noise(people, kept):
    lines = (f"p{i} p{j} {0.25 if j == 1 else 0.001}\n" for i, j in combinations(range(people), 2))
    assert len(load(KIN0 + "".join(lines), fam=crowd(people))) == kept


def write_dense(people):
    """Siblings in twos, and noise. Negative values begin late."""
    Path("a.grm.id").write_text(crowd(people))
    random = np.random.default_rng(1)
    with Path("a.grm.bin").open("wb") as file:
        for row in range(people):
            values = random.uniform(-0.04 if row > 100 else 0, 0.04, row + 1).astype("<f4")
            values[row - row % 2], values[row] = 0.5, 1
            values.tofile(file)
    return "a.grm.bin"


def test_memory_follows_the_related_pairs(monkeypatch):
    monkeypatch.setattr(kinship_values, "_MAX_UNFILTERED_VALUES", 1000)
    source = write_dense(3000)
    tracemalloc.start()
    got = load(source, fam=crowd(3000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert got == {f"p{k}p{k + 1}": 0.5 for k in range(0, 3000, 2)}
    assert peak < Path(source).stat().st_size / 2


def test_too_many_pairs(monkeypatch):
    monkeypatch.setattr(kinship_values, "MAX_KINSHIP_VALUES", 1000)
    refused(write_dense(200), fam=crowd(200), least=0, naming=["a.grm.bin", "1,000", "--min-kinship"])


def test_half_of_kings_output(caplog):
    Path("king.kin").write_text(KING_KIN)
    Path("king.kin0").write_text(KING_KIN0)
    assert load("king.kin", "king.kin0") == {"ac": 0.5, "az": 0.25}
    load("king.kin0", "fam")
    load("king.kin0", positions=[0, 5])
    assert not warnings(caplog)
    load("king.kin0")
    assert "Give KING's .kin too" in warnings(caplog)
    load("king.kin")
    assert "--kinship king.kin0" in warnings(caplog)
