"""`plot region --snp` with a variant's place."""

from pathlib import Path

import pytest

TABLE = """CHR POS SNP EFFECT_ALLELE OTHER_ALLELE P
1 5000000 untested C A NA
1 5000000 elsewhere G A 0.5
2 4900000 strongest G A 1e-9
2 5000000 first G A 0.1
2 5000000 second T A 0.2
2 5000000 insertion AT A 0.3
3 7000000 2:5000000:A:C C A 0.4
2 5000000 hidden C A 0.4
"""


@pytest.fixture(autouse=True)
def table():
    Path("made.tsv").write_text(TABLE.replace(" ", "\t"))


@pytest.mark.parametrize(
    ("place", "labels"),
    [
        ("2:5000000:A:T", {"second", "strongest"}),
        ("chr2:5000000:g:a", {"first", "strongest"}),
        ("2:5000000:A:AT", {"insertion", "strongest"}),
        ("1:5000000:A:G", {"elsewhere"}),
        ("2:5000000:A:C", {"2:5000000:A:C"}),  # an ID comes first
    ],
)
def test_a_place_finds_its_variant(draw, place, labels):
    [axes] = draw("region", "made.tsv", "--snp", place)
    assert {text.get_text() for text in axes.texts} == labels


@pytest.mark.parametrize("place", ["2:5000000:AT:A", "2:5000001:A:G", "1:5000000:A:C"])
def test_other_alleles_or_positions_are_not_found(survscan, place):
    assert survscan.call("plot", "region", "made.tsv", "--snp", place, "--out", "picture.png") == 3
    assert place in survscan.messages and "OTHER_ALLELE and EFFECT_ALLELE" in survscan.messages
