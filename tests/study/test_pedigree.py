"""Kinship from a pedigree, against closed forms and the recursion written plainly."""

import functools
import logging
from itertools import combinations

import numpy as np
import pytest

from survscan.errors import InputError
from survscan.io.genotypes.sample_files import read_parents
from survscan.study.relatives import pedigree
from survscan.study.relatives.pedigree import pedigree_kinship


@pytest.fixture
def kinship(tmp_path):
    def of(rows, wanted=None):
        """Rows are 'FID IID father mother'."""
        fam = tmp_path / "people.fam"
        fam.write_text("".join(f"{row} 0 -9\n" for row in rows))
        return pedigree_kinship(
            read_parents(fam), np.arange(len(rows)) if wanted is None else np.array(wanted, np.int64)
        )

    return of


def pairs(found):
    return dict(zip(zip(found.first.tolist(), found.second.tolist(), strict=True), found.kinship.tolist(), strict=True))


def test_the_degrees_of_relationship(kinship):
    rows = ["gf 0 0", "gm 0 0", "a gf gm", "b gf gm", "half gf 0", "wife 0 0", "c a wife", "d 0 b", "e c d"]
    found = kinship([f"f {row}" for row in rows])
    got = pairs(found)
    assert [got[pair] for pair in [(0, 2), (2, 3), (2, 4), (0, 6), (3, 6), (6, 7)]] == [
        *(1 / 4, 1 / 4, 1 / 8, 1 / 8, 1 / 8, 1 / 16)
    ]
    assert (0, 1) not in got and (2, 5) not in got
    assert found.self_kinship.tolist() == [0.5] * 8 + [(1 + 1 / 16) / 2]


def test_repeated_mating_of_siblings_follows_wrights_recurrence(kinship):
    rows = ["f m0 0 0", "f w0 0 0"] + [f"f {sex}{t + 1} m{t} w{t}" for t in range(30) for sex in "mw"]
    inbreeding = [0.0, 0.0]
    while len(inbreeding) < 31:
        inbreeding.append((1 + 2 * inbreeding[-1] + inbreeding[-2]) / 4)
    np.testing.assert_allclose(2 * kinship(rows).self_kinship[::2] - 1, inbreeding, atol=1e-14)


@pytest.mark.parametrize("seed", range(8))
def test_tangled_pedigrees_in_any_order_equal_the_recursion(kinship, seed):
    rng, size = np.random.default_rng(seed), 90
    parents = dict.fromkeys(range(1, 9), (0, 0))
    for k in range(9, size + 1):
        parents[k] = tuple(
            (rng.choice(np.arange(max(1, k - 25), k), 2, replace=False) * (rng.random(2) < 0.8)).tolist()
        )

    @functools.cache
    def plain(a, b):
        if a < b:
            return plain(b, a)
        if b == 0:
            return 0.0
        return (1 + plain(*parents[a])) / 2 if a == b else sum(plain(parent, b) for parent in parents[a]) / 2

    listed = rng.permutation(np.arange(4, size + 1))  # three founders have no row
    wanted = rng.permutation(len(listed))[: 10 + 11 * seed]
    found = kinship([f"f {k} {parents[k][0]} {parents[k][1]}" for k in listed], wanted)
    people = listed[wanted].tolist()
    want = {(i, j): plain(people[i], people[j]) for i, j in combinations(range(len(people)), 2)}
    want = {pair: value for pair, value in want.items() if value}
    assert list(pairs(found)) == list(want)
    np.testing.assert_allclose(found.kinship, list(want.values()), rtol=1e-13)
    np.testing.assert_allclose(found.self_kinship, [plain(k, k) for k in people], rtol=1e-13)


@pytest.mark.parametrize("code", ["0", "NA", "-9", "."])
def test_unknown_parents_link_nobody(kinship, code):
    assert pairs(kinship([f"f a {code} {code}", f"f b {code} {code}", f"f c a {code}"])) == {(0, 2): 0.25}


def test_a_person_may_be_called_na(kinship):
    assert pairs(kinship(["f NA 0 0", "f child NA 0", "g other NA NA"])) == {(0, 1): 0.25}


def test_parents_with_no_row_are_founders_of_their_own_family(kinship, caplog):
    caplog.set_level(logging.INFO, "survscan")
    assert pairs(kinship(["f a dad mum", "f b dad mum", "g c dad mum"])) == {(0, 1): 0.25}
    assert "4 parents have no row" in caplog.text


def test_numbers_within_families_never_cross_them(kinship):
    rows = ["f 1 0 0", "f 2 0 0", "f 3 1 2", "g 2 0 0", "g 3 1 2"]  # only f has a 1
    assert pairs(kinship(rows)) == {(0, 2): 0.25, (1, 2): 0.25, (3, 4): 0.25}


def test_unique_iids_cross_families_with_a_warning(kinship, caplog):
    assert pairs(kinship(["f ann 0 0", "g bob 0 0", "g cy bob ann"])) == {(0, 2): 0.25, (1, 2): 0.25}
    assert "another FID" in caplog.text and "'g cy'" in caplog.text


def test_fid_equal_to_iid_is_no_family(kinship):
    assert pairs(kinship(["a a dad m", "b b dad m", "m m 0 0"])) == {(0, 1): 0.25, (0, 2): 0.25, (1, 2): 0.25}


@pytest.mark.parametrize(
    "rows, message",
    [
        (["f x 0 0", "f a a 0"], "line 2: 'f a' is their own parent"),
        (["f x 0 0", "f a x x"], "line 2: 'f a' has 'x' as both father and mother"),
        (["f a ? ?"], r"line 1: 'f a' has '\?' as both"),
        (["f x a 0", "f a 0 b", "f b c 0", "f c a 0"], r"line 2: 'f a' is their own ancestor.*'b' \(line 3\).*'c'"),
        ([f"f p{k} p{(k + 1) % 5000} 0" for k in range(5000)], r"line 1: 'f p0' is their own ancestor.{,200}$"),
    ],
)
def test_impossible_pedigrees_are_refused(kinship, rows, message):
    with pytest.raises(InputError, match=rf"people\.fam, {message}"):
        kinship(rows, [0])


def test_a_line_deeper_than_pythons_stack(kinship):
    rows = [f"f p{k} p{k + 1} wife{k}" for k in range(3000)]
    assert pairs(kinship(rows, [0, 10, 2999])) == {(0, 1): 0.5**11}  # 2^-3000 is 0 in a double


def test_a_giant_block_of_few_pairs(kinship):
    """Each man has a child with each of two neighbours, which chains everybody together."""
    found = kinship([f"f c{k} p{k} p{k + 1}" for k in range(50_000)])
    assert (found.second == found.first + 1).all() and found.kinship.tolist() == [0.125] * 49_999


def test_too_many_pairs_are_refused_before_they_are_made(kinship):
    with pytest.raises(InputError, match=f"too large.*{pedigree.MAX_PEDIGREE_PAIRS:,} pairs"):
        kinship([f"f c{k} sire 0" for k in range(50_000)])


def test_nobody_related_and_nobody_wanted(kinship):
    assert pairs(kinship(["a a 0 0", "b b 0 0"])) == {}
    assert len(kinship(["f a 0 0", "f b a 0"], []).self_kinship) == 0
