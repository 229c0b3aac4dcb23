"""A group file may weigh one variant differently in each gene."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.studies import read_table, write_study

GENES = {
    "A": {"v1": 2, "v2": "NA", "v3": 3},
    "B": {"v1": 0, "v2": 5, "v3": 0.5, "v4": 1},
    "C": {"v3": 3, "v4": 7},
    "D": {"v4": "NA"},
}


@pytest.fixture
def study():
    rng = np.random.default_rng(4)
    return write_study(rng.binomial(2, 0.2, (90, 4)), time=rng.exponential(size=90), event=rng.binomial(1, 0.7, 90))


def group_file(genes):
    lines = (
        f"{gene} var {' '.join(own)}\n{gene} weight {' '.join(map(str, own.values()))}\n" for gene, own in genes.items()
    )
    Path("groups").write_text("".join(lines))
    return ["--sets", "groups"]


@pytest.mark.parametrize("method", [["--test", "kernel,burden"], ["--kernel", "ibs"]])
def test_each_gene_has_the_row_of_its_own_scan(survscan, study, method):
    alone = pd.concat([survscan.sets(*study, *group_file({gene: GENES[gene]}), *method) for gene in "ABC"])
    got = survscan.sets(*study, *group_file(GENES), *method, "--list-variants")
    pd.testing.assert_frame_equal(got[:3], alone.reset_index(drop=True), rtol=1e-4, check_dtype=False)
    assert got.STATUS[3] == "EMPTY"
    assert list(read_table("run.sets.variants.tsv").WEIGHT) == [2, 3, 5, 0.5, 1, 3, 7]


def test_parts_with_other_weights_do_not_merge(survscan, study):
    for part, genes in enumerate((GENES, GENES | {"C": {"v3": 3, "v4": 8}}), 1):
        survscan.does("sets", *study, *group_file(genes), "--parallel", part, 2, "--out", "part")
    survscan.refuses("part.sets.1-of-2.tsv", "part.sets.2-of-2.tsv", command="merge", code=3, naming=["the weights"])
