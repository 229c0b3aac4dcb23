"""`--interaction` with `--kinship`, against the product's factor from dense matrices."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from tests.genome import split
from tests.pedigrees import NUCLEAR, Pedigrees, censor
from tests.studies import write_study

PEOPLE = Pedigrees(((NUCLEAR, 60),))
KINSHIP = ["--kinship", "made.kin0"]


@pytest.fixture
def study():
    rng = np.random.default_rng(5)
    genotypes = PEOPLE.unlinked(rng, np.full(12, 0.4)).T
    time, event = censor(rng, PEOPLE.hazards(rng, 0.9), 0.2)
    columns = {"shared": rng.integers(0, 2, 60).repeat(4), "own": rng.normal(size=PEOPLE.people).round(3)}
    options = write_study(genotypes, time=time, event=1 * event, site=np.resize(list("abc"), len(time)), **columns)
    pairs = (f"p{i} p{j} {phi / 2}\n" for i, j, phi in zip(*PEOPLE.pairs, strict=True))
    Path("made.kin0").write_text("#IID1 IID2 KINSHIP\n" + "".join(pairs))
    return SimpleNamespace(options=options, time=time, event=event, columns=columns)


def dense_factors(study, name):
    """λ, the product's λ, and 1 + |c|, for a Cox model of one covariate with no ties."""
    x = study.columns[name]
    at_risk = study.time >= study.time[study.event, None]
    beta = 0.0
    for _ in range(8):
        shares = at_risk * np.exp(beta * x)
        shares /= shares.sum(axis=1, keepdims=True)
        r = study.event - shares.sum(axis=0)
        h = np.diag(shares.sum(axis=0)) - shares.T @ shares
        beta += x @ r / (x @ h @ x)
    h -= np.outer(h @ x, h @ x) / (x @ h @ x)
    phi = PEOPLE.matrix()
    f = x - np.average(x, weights=h.diagonal())

    def factor(f):
        weighted = h * np.outer(f, f)
        return (f * r) @ phi @ (f * r) / ((f * r) @ (f * r)) / (np.trace(phi @ weighted) / np.trace(weighted))

    correlation = r @ phi @ (f * r) / np.sqrt((r @ phi @ r) * ((f * r) @ phi @ (f * r)))
    return factor(np.ones(len(x))), factor(f), 1 + abs(correlation)


@pytest.mark.parametrize("name", ["shared", "own"])
@pytest.mark.parametrize("test", ["score --tail normal", "wald", "lrt", "firth"])
def test_each_score_takes_its_own_factor(survscan, study, name, test):
    main, product, bound = dense_factors(study, name)
    options = [*study.options, "--interaction", name, "--test", *test.split()]
    plain = survscan.assoc(*options)
    got = survscan.assoc(*options, *KINSHIP)
    np.testing.assert_allclose(got.CHISQ, plain.CHISQ / product, rtol=1e-4)
    np.testing.assert_allclose(got.BETA, plain.BETA, rtol=1e-4)
    np.testing.assert_allclose(got.SE, plain.SE * product**0.5, rtol=1e-4)
    main_chisq = stats.chi2.isf(plain.P_JOINT, 2) - plain.CHISQ
    joint = (main_chisq / main + plain.CHISQ / product) / bound
    # The joint score test is at the null fit, and the product's is not, so its parts are known only roughly.
    np.testing.assert_allclose(stats.chi2.isf(got.P_JOINT, 2), joint, rtol=0.03 if "score" in test else 1e-3)


@pytest.mark.parametrize("model", ["cox", "po"])
def test_default_test_with_a_saved_model_and_in_parts(survscan, study, model):
    design = [*study.options, "--interaction", "shared", "--model", model]
    plain = survscan.assoc(*design, out="plain")
    got = survscan.assoc(*design, *KINSHIP)
    factors = plain.CHISQ / got.CHISQ
    assert factors.min() > 1.05 and factors.max() == pytest.approx(factors.min(), rel=1e-4)
    assert (got.P > plain.P).all()
    survscan.does("null", *design, *KINSHIP, "--out", "fit")
    saved = ["--bfile", "made", "--null", "fit.null.npz", "--interaction", "shared"]
    survscan.does("merge", *split(survscan, "assoc", count=2, study=saved), "--out", "all")
    assert Path("all.assoc.tsv").read_text() == Path("run.assoc.tsv").read_text()


def test_over_two_levels_are_refused(survscan, study):
    survscan.refuses(*study.options, *KINSHIP, "--interaction", "site", code=2, naming=["'site' has 3", "--cluster"])
