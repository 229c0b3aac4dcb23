"""The manual's table of models, tests and options. `python -m tests.scan.test_compatibility` prints it."""

from itertools import combinations
from pathlib import Path

import pytest

from survscan.scan.compatibility import COMPETING, CONFLICTS, MIN_EVENTS, MODELS, TESTS
from tests.genome import STUDY
from tests.studies import read_table, write_table
from tests.verify.tools import table

REASONS = {frozenset(pair): number for number, x in enumerate(CONFLICTS, 1) for pair in x.pairs()}
OPTIONS = sorted({name for pair in REASONS for name in pair} - {*MODELS, *TESTS})
VALUES = {"--interaction": "y", "--refit-below": "0.01", "--entry": "entry", "--kinship": "made.kin0"}
VALUES |= {"--cluster": "pair", "--weight": "w"}


def manual():
    def cell(row, column):
        return "" if row in TESTS and column in TESTS else REASONS.get(frozenset([row, column]), "✓")

    def named(name):
        return {MIN_EVENTS: "`--min-events`, with neither `--cluster` nor `--weight`", COMPETING: name}.get(
            name, f"`{name}`"
        )

    columns, rows = [*MODELS, *TESTS], []
    for row in [*TESTS, *OPTIONS]:
        others = [f"{named(x)} ({cell(row, x)})" for x in OPTIONS if row in OPTIONS and cell(row, x) != "✓"]
        rows.append([named(row), *(cell(row, column) for column in columns), ", ".join(others)])
    reasons = [f"{number}. {x.reason[0].upper()}{x.reason[1:]}." for number, x in enumerate(CONFLICTS, 1)]
    return "\n".join([table(["", *(f"`{x.split()[1]}`" for x in columns), "Nor with"], rows), "", *reasons])


def test_the_manual_has_the_table():
    assert manual() in (Path(__file__).parents[2] / "docs" / "variant-tests.md").read_text()


def words(name):
    special = {MIN_EVENTS: ["--min-events", 3], COMPETING: ["--event-value", 1]}
    return special.get(name) or [*name.split(), *([VALUES[name]] if name in VALUES else [])]


def pairs_to_try():
    """Every two choices that can be given together: a run has only one model, and one test."""
    pairs = combinations([*MODELS[1:], *TESTS, *OPTIONS], 2)
    return [pair for pair in pairs if not (set(pair) <= set(MODELS) or set(pair) <= set(TESTS))]


@pytest.mark.parametrize("one", dict.fromkeys(first for first, _ in pairs_to_try()))
def test_each_pair_runs_or_is_refused_as_the_table_says(survscan, genome, one):
    people = read_table("made.pheno")
    people = people.assign(entry=people.time * people.y / 2, pair=people.index // 2, w=1 + people.y)
    for pair in (x for x in pairs_to_try() if x[0] == one):
        write_table(
            "made.pheno", people.assign(event=people.event * (1 + (people.index % 3 == 0) * (COMPETING in pair)))
        )
        asked = {*pair, *(["--kinship"] if "--model copula" in pair else [])}
        asked |= set() if asked & set(TESTS) else {"--test score"}
        if MIN_EVENTS in asked and asked & {"--cluster", "--weight"}:
            asked.remove(MIN_EVENTS)
        options = [word for name in asked | set(pair) for word in words(name)]
        code = survscan.call("assoc", *STUDY, "--chr", 2, *options, "--out", "run")
        if any(frozenset(x) in REASONS for x in combinations(asked, 2)):
            assert code == 2 and "cannot go with" in survscan.messages, pair
        else:
            assert code == 0 and read_table("run.assoc.tsv").P.notna().any(), (pair, survscan.messages)


if __name__ == "__main__":
    print(manual())
