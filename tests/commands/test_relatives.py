"""The tests for relatives, against n × n matrices."""

from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

from survscan.models import family_blocks
from survscan.models.scores import score_passes
from survscan.scan.kinds import set_scan
from tests import twin
from tests.pedigrees import NUCLEAR, SINGLE, THREE_GENERATIONS, Pedigrees, censor, extended
from tests.studies import PLAIN, read_table, write_study

# A family of 82 spans several of the kernel's tiles.
MIXED = Pedigrees(((SINGLE, 21), (NUCLEAR, 30), (extended(8), 1), (THREE_GENERATIONS, 10)))
FREQUENCIES = np.array([0.02, 0.3, 0.9, 0.1, 0.05, 0.45])
COPULA, NORMAL, FLAT = ["--model", "copula"], ["--tail", "normal"], ["--window", 6, "--weights", "flat"]


def write_kinship(matrix, path="made.kin0"):
    lines = (f"p{i}\tp{j}\t{matrix[i, j] / 2}\n" for i, j in zip(*np.nonzero(np.triu(matrix, 1)), strict=True))
    Path(path).write_text("#IID1\tIID2\tKINSHIP\n" + "".join(lines))
    return ["--kinship", path]


class Study:
    """People are shuffled, so that no family is together in the files."""

    def __init__(self, censored=0.4, missing=0.02, pedigrees=MIXED, frequencies=FREQUENCIES, beta=0.0):
        rng, people = np.random.default_rng(5), pedigrees.people
        order = rng.permutation(people)
        self.phi = pedigrees.matrix()[order][:, order]
        self.genotypes = pedigrees.unlinked(rng, frequencies).T[order].astype(float)
        self.design, self.stratum = rng.normal(size=(people, 2)).round(2), rng.integers(0, 2, people)
        predictor = 0.7 * self.design[:, 0] + beta * self.genotypes[:, 1]
        self.time, self.event = censor(rng, pedigrees.hazards(rng, 0.6)[order] * np.exp(-predictor), censored)
        self.genotypes[rng.random(self.genotypes.shape) < missing] = np.nan
        a, b = self.design.T
        self.unrelated = write_study(self.genotypes, time=self.time, event=1 * self.event, a=a, b=b, s=self.stratum)
        self.unrelated += ["--covar-name", "a,b", "--strata", "s"]
        self.options = [*self.unrelated, *write_kinship(self.phi)]

    def expected(self):
        return twin.null_fit(self.design, self.time, self.event, stratum=self.stratum)[1]

    def factor(self):
        _, mu, covariance = twin.null_fit(self.design, self.time, self.event, stratum=self.stratum)
        return twin.kinship_factor(self.event - mu, covariance, self.phi)

    def gamma(self, heritability):
        return heritability * self.phi + (1 - heritability) * np.eye(len(self.phi))

    def minor(self):
        g = np.where(np.nanmean(self.genotypes, axis=0) > 1, 2 - self.genotypes, self.genotypes)
        return np.where(np.isnan(g), np.nanmean(g, axis=0), g)


class Copula:
    """The statistics of the manual, from a saved model's heritability and completed scores."""

    def __init__(self, survscan, study, *options, corrected=False):
        self.table = survscan.table("null", *study.options, *COPULA, *options, out="fit").set_index("TERM")
        saved, self.options = np.load("fit.null.npz"), ["--bfile", "made", "--null", "fit.null.npz"]
        self.scores, people = saved["scores"], len(study.phi)
        eigenvalues, eigenvectors = linalg.eigh(study.gamma(saved["heritability"][0]))
        root = eigenvectors / np.sqrt(eigenvalues) @ eigenvectors.T
        fixed = np.column_stack([np.ones(people), study.stratum, study.design])
        white, spreads = root @ self.scores, np.sqrt(saved["variances"]) if corrected else 1
        self.z = white / np.sqrt(self.scores @ self.scores / people)
        whiten = root * spreads
        self.project = (np.eye(people) - whiten @ fixed @ np.linalg.pinv(whiten @ fixed)) @ whiten
        self.u = self.project.T @ np.linalg.solve(whiten.T, root @ white) / np.sqrt(white @ white / people)
        self.inflation = self.u @ study.phi @ self.u / np.trace(self.project.T @ self.project @ study.phi)
        self.covariance = self.inflation * self.project.T @ self.project


def ibs(genotypes):
    return (2 - np.abs(genotypes[:, None] - genotypes)).sum(axis=2)


@pytest.mark.parametrize("model", ["cox", "po"])
def test_kinship_multiplies_the_variance(survscan, model):
    study = Study()
    factor, both = study.factor(), (study.options, study.unrelated)
    if model == "po":
        odds = twin.Odds(study.time, study.event, study.stratum)
        factor = twin.kinship_factor(*odds.score_tests(np.eye(MIXED.people), study.design)[:2], study.phi)
    assert factor > 1.2
    for refit in (0, 1):
        common = ["--maf", 0.2 * refit]  # the full fit of a rare variant has its own factor
        got, plain = (survscan.assoc(*x, "--model", model, *NORMAL, "--refit-below", refit, *common) for x in both)
        np.testing.assert_allclose(got.BETA, plain.BETA, rtol=2e-5)
        np.testing.assert_allclose([plain.CHISQ / got.CHISQ, (got.SE / plain.SE) ** 2], factor, rtol=4e-5)
    for variance in ("model", "robust"):
        method = [*FLAT, *NORMAL, "--model", model, "--variance", variance, "--test", "kernel,burden"]
        got, plain = (survscan.sets(*x, *method).iloc[0] for x in both)
        assert (got.Q, got.BETA_BURDEN) == pytest.approx((plain.Q, plain.BETA_BURDEN), rel=2e-5)
        assert (got.SE_BURDEN / plain.SE_BURDEN) ** 2 == pytest.approx(factor, rel=4e-5)


def test_cox_kernel_and_saddlepoint_with_kinship(survscan):
    study = Study(beta=0.6)
    _, mu, covariance = twin.null_fit(study.design, study.time, study.event, stratum=study.stratum)
    residuals, g = study.event - mu, twin.centre(study.genotypes)
    factor, score = study.factor(), g.T @ residuals
    covariance = factor * g.T @ covariance @ g
    want = twin.mixture_tail(score @ score, np.linalg.eigvalsh(covariance))
    assert survscan.sets(*study.options, *FLAT, *NORMAL).P[0] == pytest.approx(want, rel=1e-4)
    got, unrelated = (survscan.assoc(*options).P[1] for options in (study.options, study.unrelated))
    assert got < 0.01 and stats.chi2.isf(unrelated, 1) / stats.chi2.isf(got, 1) == pytest.approx(factor, rel=0.01)


@pytest.mark.parametrize("efron", [True, False])
@pytest.mark.parametrize("design", ["strata", "covariate"])
def test_kinship_factor_where_the_design_holds_the_families(survscan, design, efron):
    """With delayed entry and ties. The plain ratio r'Φr / r'r is far too small here."""
    rng, pedigrees = np.random.default_rng(3), Pedigrees(((NUCLEAR, 40),))
    family, phi = np.arange(160) // 4, pedigrees.matrix()
    time, event = censor(rng, pedigrees.hazards(rng, 0.6), 0.3)
    time = np.ceil(8 * time)
    entry = np.floor(time * rng.random(160) * rng.integers(0, 2, 160))
    study = write_study(
        pedigrees.unlinked(rng, FREQUENCIES).T, time=time, event=event, entry=entry, f=family, s=family % 20
    )
    study += ["--entry", "entry", "--ties", "efron" if efron else "breslow"]
    if design == "strata":
        study, covariates, stratum = [*study, "--strata", "f"], np.zeros((160, 0)), family
    else:
        study, stratum = [*study, "--covar-name", "s", "--factor", "s"], None
        covariates = 1.0 * (family[:, None] % 20 == np.arange(1, 20))
    _, mu, covariance = twin.null_fit(covariates, time, event, entry, stratum, efron)
    residuals = event - mu
    factor = twin.kinship_factor(residuals, covariance, phi)
    assert factor > 1.1 * (residuals @ phi @ residuals) / (residuals @ residuals)
    got, plain = (survscan.assoc(*study, *more, *PLAIN) for more in (write_kinship(phi), []))
    np.testing.assert_allclose(plain.CHISQ / got.CHISQ, factor, rtol=4e-5)


def test_identical_twins_in_their_own_strata_are_refused(survscan):
    rng = np.random.default_rng(4)
    study = write_study(np.ones((200, 1)), time=rng.random(200), event=np.ones(200, int), pair=np.arange(200) // 2)
    twins = write_kinship(np.kron(np.eye(100), np.ones((2, 2))))
    survscan.refuses(*study, "--strata", "pair", *twins, code=4, naming=["twins"])


def test_covariates_errors_count_relatives(survscan):
    """When everyone has an identical twin with the same data, the errors are about those of one twin each."""
    rng = np.random.default_rng(6)
    x, event = rng.normal(size=1000), np.ones(1000, int)
    columns = {"time": rng.exponential(np.exp(-x)), "event": event, "x": x}
    options = ["--covar-name", "x", "--ties", "breslow"]
    single = survscan.table("null", *write_study(np.ones((1000, 1)), **columns), *options)
    study = write_study(np.ones((2000, 1)), **{name: values.repeat(2) for name, values in columns.items()})
    double = survscan.table("null", *study, *options, *write_kinship(np.kron(np.eye(1000), np.ones((2, 2)))))
    assert double.SE[0] == pytest.approx(single.SE[0], rel=0.05)


def test_copula_null_with_no_censoring(survscan):
    study = Study(censored=0)
    scores, got = -special.ndtri_exp(-study.expected()), Copula(survscan, study)
    np.testing.assert_allclose(got.scores, scores, atol=1e-6)
    best = optimize.minimize_scalar(
        lambda h: -stats.multivariate_normal.logpdf(scores, cov=study.gamma(h)), bounds=(0, 1)
    )
    assert got.table.BETA["heritability"] == pytest.approx(best.x, abs=2e-5)
    assert np.isnan(got.table.HR["heritability"])
    assert list(got.table.BETA[:2]) == list(survscan.table("null", *study.unrelated).BETA)


def test_copula_variants(survscan):
    study = Study()
    want, g = Copula(survscan, study), twin.centre(study.genotypes)
    got = survscan.assoc(*want.options, *PLAIN)
    z = -g.T @ want.u / np.sqrt(np.diag(g.T @ want.covariance @ g))
    np.testing.assert_allclose(got.BETA / got.SE, z, rtol=2e-5, atol=1e-6)
    np.testing.assert_allclose(got.P, 2 * stats.norm.sf(np.abs(z)), rtol=2e-5)
    want = Copula(survscan, study, corrected=True)
    chisq = (g.T @ want.u) ** 2 / np.diag(g.T @ want.covariance @ g)
    np.testing.assert_allclose(survscan.assoc(*want.options).CHISQ, chisq, rtol=2e-5, atol=1e-6)


def test_copula_where_frequency_and_follow_up_differ_between_cohorts(survscan):
    rng, pedigrees = np.random.default_rng(9), Pedigrees(((NUCLEAR, 1000),))
    first = np.arange(4000) < 800
    onset, limit = pedigrees.hazards(rng, 0.5), rng.uniform(0, np.where(first, 1, 0.1))
    alleles = rng.random((2, 4000, 2000, 1), np.float32) < np.where(first, 0.1, 0.001)[:, None, None]
    outcomes = {"time": np.minimum(onset, limit), "event": 1 * (onset < limit), "cohort": 1 * first}
    study = [*write_study(pedigrees.inherit(rng, alleles).T, **outcomes), *write_kinship(pedigrees.matrix()), *COPULA]
    assert survscan.assoc(*study, "--covar-name", "cohort").CHISQ.mean() == pytest.approx(1, abs=0.15)
    assert survscan.assoc(*study, "--covar-name", "cohort", *PLAIN).CHISQ.mean() > 1.5


def test_copula_with_many_covariates_for_its_people(survscan):
    rng, pedigrees = np.random.default_rng(11), Pedigrees(((NUCLEAR, 50),))
    columns = {f"x{k}": rng.normal(size=200) for k in range(1, 31)}
    genotypes, time = pedigrees.unlinked(rng, np.full(10_000, 0.3)).T, pedigrees.hazards(rng, 0.5)
    study = [*write_study(genotypes, time=time, event=1, **columns), *write_kinship(pedigrees.matrix()), *COPULA]
    assert survscan.assoc(*study, "--covar-name", "x1-x30").CHISQ.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_heritability_with_times_in_whole_years(survscan, ties):
    rng, pedigrees = np.random.default_rng(10), Pedigrees(((NUCLEAR, 1000),))
    onset, limit, found = 4 * pedigrees.hazards(rng, 0.3), rng.integers(1, 6, 4000), []
    options = [*write_kinship(pedigrees.matrix()), *COPULA, "--ties", ties]
    for times in (onset, np.ceil(onset)):
        study = write_study(np.ones((4000, 1)), time=np.minimum(times, limit), event=1 * (onset <= limit))
        found.append(survscan.table("null", *study, *options).BETA[0])
    assert found[0] == pytest.approx(0.3, abs=0.08) and found[1] == pytest.approx(found[0], abs=0.03)


@pytest.mark.parametrize("model", ["cox", "copula"])
def test_rare_variant_in_one_large_family_gets_its_own_factor(survscan, model):
    study = Study(missing=0, pedigrees=Pedigrees(((SINGLE, 400), (extended(8), 3))))
    mu, size = study.expected(), np.count_nonzero(study.phi, axis=0)
    residuals, kin = study.event - mu, np.flatnonzero(size == size.max())
    family = max((np.flatnonzero(study.phi[k]) for k in kin), key=lambda members: abs(residuals[members].sum()))
    genotypes = np.isin(np.arange(len(mu)), family)[:, None] * 1.0
    a, b = study.design.T
    write_study(genotypes, time=study.time, event=1 * study.event, a=a, b=b, s=study.stratum)
    g, shared = twin.centre(genotypes)[:, 0], (study.phi - np.eye(len(mu))) * np.sqrt(np.outer(mu, mu))
    average = study.factor()
    own = 1 + (average - 1) * mu.sum() / np.vdot(shared, study.phi) * (g @ shared @ g) / (mu @ g**2)
    assert own > 2 * average
    got = survscan.assoc(*study.options, "--model", model, "--refit-below", 1).iloc[0]
    assert got.SE == pytest.approx(survscan.assoc(*study.unrelated, "--refit-below", 1).SE[0] * own**0.5, rel=2e-5)
    if model == "cox":
        unrelated = survscan.assoc(*study.unrelated).P[0]
        assert stats.chi2.isf(unrelated, 1) / stats.chi2.isf(got.P, 1) == pytest.approx(own, rel=0.03)


def test_copula_variant_that_is_nearly_or_wholly_a_covariate(survscan):
    study = Study(missing=0)
    study.design[:, 1] = study.genotypes[:, 0] = study.genotypes[:, 1]
    study.genotypes[0, 0] = (study.genotypes[0, 0] + 1) % 3
    a, b = study.design.T
    write_study(study.genotypes, time=study.time, event=1 * study.event, a=a, b=b, s=study.stratum)
    want, g = Copula(survscan, study, corrected=True), study.genotypes[:, 0]
    got = survscan.assoc(*want.options)
    assert list(got.STATUS[:2]) == ["OK", "COLLINEAR"]
    assert got.CHISQ[0] == pytest.approx((g @ want.u) ** 2 / (g @ want.covariance @ g), rel=1e-5)


@pytest.mark.parametrize("censored", [0, 0.8])
def test_copula_beta_is_a_log_hazard_ratio(survscan, censored):
    study = Study(censored, 0, Pedigrees(((NUCLEAR, 1000),)), np.array([0.5, 0.5]), beta=0.4)
    got = survscan.assoc(*study.options, *COPULA, *PLAIN).iloc[1]
    assert abs(got.BETA - 0.4) < 2.5 * got.SE < 0.14


@pytest.mark.parametrize("cells", [1000, score_passes.MOST_CELLS])
@pytest.mark.parametrize("kernel", ["linear", "ibs"])
@pytest.mark.parametrize("variance", ["model", "uncentred"])
def test_copula_kernels(survscan, monkeypatch, variance, kernel, cells):
    monkeypatch.setattr(score_passes, "MOST_CELLS", cells)
    study = Study(missing=0.02 * (kernel == "linear"))
    want, g = Copula(survscan, study), study.minor()
    matrix = g @ g.T if kernel == "linear" else ibs(g)
    residuals, covariance = (want.u, want.covariance) if variance == "model" else (want.z, np.eye(len(g)))
    got = survscan.sets(*want.options, *FLAT, *NORMAL, "--kernel", kernel, "--variance", variance).iloc[0]
    assert got.Q == pytest.approx(residuals @ matrix @ residuals, rel=1e-5)
    assert got.P == pytest.approx(twin.mixture_tail(got.Q, np.linalg.eigvals(matrix @ covariance).real), rel=1e-4)


def test_uncentred_ibs_under_another_coding(survscan):
    study = Study(missing=0)
    want = Copula(survscan, study)
    got = survscan.sets(*want.options, *FLAT, "--kernel", "ibs", "--variance", "uncentred", "--coding", "dominant")
    assert got.Q[0] == pytest.approx(want.z @ ibs(study.minor().clip(max=1)) @ want.z, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["linear", "ibs"])
@pytest.mark.parametrize("variance", ["model", "uncentred"])
def test_permutations(survscan, variance, kernel):
    study = Study(missing=0, beta=0.2)
    want, g = Copula(survscan, study, corrected=True), study.minor()
    matrix, z, scale = g @ g.T if kernel == "linear" else ibs(g), want.z, 1
    observed = z @ matrix @ z
    if variance == "model":
        z, observed = np.linalg.lstsq(want.project.T, want.u)[0], want.u @ matrix @ want.u
        matrix, z, scale = want.project @ matrix @ want.project.T, z - z.mean(), want.inflation / z.var()
    shuffled = np.random.default_rng(7).permuted(np.tile(z, (40_000, 1)), axis=1)
    permuted = scale * np.sum(shuffled @ matrix * shuffled, axis=1)
    df = 12 / stats.kurtosis(permuted)
    moments = stats.chi2.sf(df + (observed - permuted.mean()) / permuted.std() * np.sqrt(2 * df), df)
    method = [*want.options, *FLAT, "--kernel", kernel, "--variance", variance, "--resamples", 40_000]
    for pvalue, p in ("permutation", np.mean(permuted >= observed)), ("permutation-moments", moments):
        assert survscan.sets(*method, "--pvalue", pvalue).P[0] == pytest.approx(p, abs=0.03 * np.sqrt(p))


def test_random_results_depend_on_the_seed_alone(survscan):
    study = [*Study().options, *COPULA, "--window", 2]
    for method in (["--imputations", 5], ["--pvalue", "permutation"]):
        first, threaded, other = (survscan.sets(*study, *method, *x) for x in ([], ["--threads", 3], ["--seed", 2]))
        assert first.equals(threaded) and not first.equals(other)


def test_many_imputations_approach_the_default(survscan):
    study = Study()
    np.testing.assert_allclose(
        Copula(survscan, study, "--imputations", 2000).scores, Copula(survscan, study).scores, atol=0.08
    )


def test_copula_tail_for_a_rare_variant_with_few_events(survscan):
    """Two of ten unrelated carriers have one of the 1% events, which happens to 0.4% of such variants."""
    rng, pedigrees = np.random.default_rng(8), Pedigrees(((SINGLE, 2900), (NUCLEAR, 25)))
    time, event, genotypes = np.ones(3000), np.arange(3000) < 30, np.zeros((3000, 1))
    time[event], genotypes[28:38] = rng.random(30), 1
    study = [*write_study(genotypes, time=time, event=1 * event), *write_kinship(pedigrees.matrix()), *COPULA]
    assert survscan.assoc(*study, *NORMAL).P[0] < 1e-6
    assert 0.002 < survscan.assoc(*study).P[0] < 0.02
    got = survscan.sets(*study, "--window", 1, "--test", "kernel,burden,skato").iloc[0]
    assert 0.002 < min(got.P_KERNEL, got.P_BURDEN, got.P_SKATO) <= got.P < 0.02


@pytest.mark.parametrize("model", [["--model", "cox"], ["--model", "po"], COPULA, [*COPULA, "--imputations", 3]])
def test_saved_model_gives_the_same_bytes(survscan, model):
    study = [*Study(beta=0.8).options, *model]
    survscan.table("null", *study, out="fit")
    for command, method in ("assoc", []), ("sets", ["--window", 3, "--test", "kernel,skato"]):
        survscan.table(command, "--bfile", "made", "--null", "fit.null.npz", *method, out="saved")
        survscan.table(command, *study, *method)
        assert Path(f"saved.{command}.tsv").read_bytes() == Path(f"run.{command}.tsv").read_bytes()


def test_block_that_is_not_positive_definite(survscan):
    study = Study()
    a, b, c = np.flatnonzero(study.phi.sum(axis=0) == 1)[:3]
    study.phi[[a, b, a, c], [b, a, c, a]] = 1  # two twins of one person, who are not related to each other
    before = survscan.assoc(*study.options, *COPULA)
    write_kinship(study.phi)
    np.testing.assert_allclose(survscan.assoc(*study.options, *COPULA).BETA, before.BETA, atol=0.1)
    assert "not positive definite in 1 families" in survscan.messages


@pytest.mark.parametrize(("limit", "naming"), [("LARGEST_FAMILY", "82 people"), ("MOST_CELLS", "7,865")])
def test_giant_block(survscan, monkeypatch, limit, naming):
    monkeypatch.setattr(family_blocks, limit, 50)
    study = Study()
    survscan.refuses(*study.options, *COPULA, code=4, naming=[naming, "--min-kinship", "--model cox"])
    assert survscan.assoc(*study.options).P.notna().all()


def test_nobody_related(survscan):
    study = Study(pedigrees=Pedigrees(((SINGLE, 200),)))
    survscan.refuses(*study.options, *COPULA, code=4, naming=["related", "--model cox"])
    assert survscan.assoc(*study.options).equals(survscan.assoc(*study.unrelated))


@pytest.mark.slow
@pytest.mark.ci
def test_bounds_are_kept_on_a_plainer_processor(survscan):
    study = [*Study(beta=0.8).options, *COPULA]
    survscan.on_plain_processor("assoc", *study, "--refit-below", 0, "--out", "plain")
    np.testing.assert_allclose(read_table("plain.assoc.tsv").P, survscan.assoc(*study).P, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        (COPULA, ["--model copula", "--kinship"]),
        (["--min-kinship", 0], ["--min-kinship", "--kinship"]),
        (["--kinship-scale", "kinship"], ["--kinship-scale", "--kinship"]),
        (["--kinship", "fam", "--kinship", ""], ["--kinship has no value"]),
        (["--kinship", "fam", "--imputations", 5], ["--imputations", "copula"]),
        (["--kinship", "fam", "--variance", "uncentred"], ["uncentred", "copula"]),
        (["--kinship", "fam", "--pvalue", "permutation"], ["permutation", "copula"]),
        (["--kinship", "fam", *COPULA, "--variance", "robust"], ["robust", "cox or po"]),
        (["--kinship", "fam", *COPULA, "--variance", "uncentred", "--test", "burden"], ["--test kernel"]),
        (["--kinship", "fam", *COPULA, "--variance", "uncentred", "--tail", "saddlepoint"], ["--tail", "uncentred"]),
        (["--kinship", "fam", *COPULA, "--pvalue", "permutation-moments", "--resamples", 5], ["--resamples 100"]),
    ],
)
def test_options_with_no_meaning(survscan, options, naming):
    survscan.refuses(*Study().unrelated, "--window", 3, *options, code=2, naming=naming, command="sets")


def test_saved_model_checks_the_method(survscan, monkeypatch):
    study, saved = Study(), ["--bfile", "made", "--null", "fit.null.npz", "--window", 3]
    survscan.table("null", *study.options, out="fit")
    survscan.refuses(*saved, "--variance", "uncentred", code=2, naming=["this model is cox"], command="sets")
    survscan.refuses(*saved, "--kinship", "fam", code=2, naming=["--null", "--kinship"], command="sets")
    survscan.table("null", *study.options, *COPULA, out="fit")
    monkeypatch.setattr(set_scan, "_MAX_PERMUTED_RESIDUALS", 500 * MIXED.people)
    survscan.refuses(*saved, "--pvalue", "permutation", code=2, naming=["--resamples 500"], command="sets")
