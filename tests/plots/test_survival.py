import math

import numpy as np
import pytest

from survscan.plots.canvas import format_p_value
from tests.studies import trial, write_genotypes, write_study

COPIES = np.array([2, 2, 2, 2, 2, 1, 1, 1, 0, np.nan])[:, None]  # of A, the major allele
OUTCOME = {"time": [2, 4, 4, 8, 10, 1, 6, 9, 3, 5], "event": [1, 1, 0, 1, 0, 1, 1, 0, 1, 1]}


def small(**properties):
    study = write_study(COPIES, **OUTCOME)
    write_genotypes("made", COPIES, allele_1=["A"], allele_2=["G"], **properties)
    return ["survival", *study, "--snp", "v1"]


def curves(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines if line.get_drawstyle() == "steps-post"}


def test_curves_and_numbers_at_risk_worked_out_by_hand(draw, survscan):
    axes, table = draw(*small())
    want = {
        "A/A: 3 events in 5": [(0, 1), (2, 0.8), (4, 0.6), (8, 0.3), (10, 0.3)],
        "A/G: 2 events in 3": [(0, 1), (1, 2 / 3), (6, 1 / 3), (9, 1 / 3)],
        "G/G: 1 events in 1": [(0, 1), (3, 0), (3, 0)],
    }
    assert list(curves(axes)) == list(want) and "1 people have no call" in survscan.messages
    for name, steps in want.items():
        np.testing.assert_allclose(curves(axes)[name], steps)
    assert list(axes.get_xticks()) == [0, 2, 4, 6, 8, 10] and len(axes.collections) == 3
    assert "".join(text.get_text() for text in table.texts) == "554221" + "322210" + "110000"
    axes, _ = draw(*small(), "--cumulative", "--ci", 0)
    assert curves(axes)["A/A: 3 events in 5"][-1, 1] == pytest.approx(0.7) and not axes.collections


@pytest.mark.parametrize(
    ("coding", "groups"),
    [
        ("dominant", ["A/A: 3 events in 5", "A/G, G/G: 3 events in 4"]),
        ("recessive", ["A/A, A/G: 5 events in 8", "G/G: 1 events in 1"]),
    ],
)
def test_a_coding_joins_genotypes_by_the_minor_allele(draw, coding, groups):
    assert list(curves(draw(*small(), "--coding", coding)[0])) == groups


def test_from_a_later_time_the_curves_are_of_those_who_last_until_then(draw):
    axes, _ = draw(*small(), "--from-time", 3)
    assert list(curves(axes)) == ["A/A: 2 events in 4", "A/G: 1 events in 2"]
    np.testing.assert_allclose(curves(axes)["A/A: 2 events in 4"], [(3, 1), (4, 0.75), (8, 0.375), (10, 0.375)])


def test_a_curve_that_ends_before_others_enter_is_reported(draw, survscan):
    study = write_study(COPIES, **OUTCOME, entry=[0, 3, 3, 3, 3, 0, 0, 0, 0, 0])
    draw("survival", *study, "--entry", "entry", "--snp", "v1")
    assert survscan.messages.count("before some of them enter") == 1 and "reaches 0 at 2" in survscan.messages


def test_males_on_x_go_with_the_homozygotes(draw):
    axes, _ = draw(*small(chromosome=["X"], sex=[1, 1] + [2] * 8))
    assert [name.split(":")[0] for name in curves(axes)] == ["A/A, A", "A/G", "G/G, G"]


@pytest.mark.parametrize("more", [[], ["--cluster", "FID"], ["--model", "po"]])
def test_the_title_has_the_test_of_assoc_for_the_minor_allele(draw, survscan, more):
    found = survscan.assoc(*trial(), *more, "--refit-below", 1).query("STATUS == 'OK' and MAC > 100")
    for row in found.loc[[found.EAF.idxmin(), found.EAF.idxmax()]].itertuples():
        minor, ratio = (row.OTHER_ALLELE, 1 / row.HR) if row.EAF > 0.5 else (row.EFFECT_ALLELE, row.HR)
        axes, _ = draw("survival", *trial(), *more, "--snp", row.SNP)
        title = axes.get_title()
        assert (
            f"{'OR' if 'po' in more else 'HR'} per {minor} {ratio:#.3g} " in title
            and format_p_value(math.log(row.P)) in title
        )
        assert bool(axes.collections) == ("--cluster" not in more)
    assert found.EAF.max() > 0.5
    survscan.does("null", *trial(), *more, "--out", "fit")
    assert draw("survival", *trial()[:2], "--null", "fit.null.npz", "--snp", row.SNP)[0].get_title() == title


@pytest.mark.parametrize(
    ("options", "code", "naming"),
    [
        (["--snp", "v2"], 3, "'v2' of --snp"),
        (["--snp", "v1", "--ci", 95], 2, "--ci 95"),
        (["--snp", "v1", "--ci", 0.9, "--weight", "time"], 2, "Greenwood"),
    ],
)
def test_refusals(survscan, options, code, naming):
    assert survscan.call("plot", *small()[:-2], *options, "--out", "x.png") == code and naming in survscan.messages
