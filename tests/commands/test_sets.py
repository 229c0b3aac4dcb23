"""`survscan sets` against full kernel matrices, R, and `assoc`."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from survscan.models.scores import score_passes, set_covariance
from survscan.scan.kinds import set_batches, set_scan
from tests import twin
from tests.studies import DESIGNS, expected, read_table, trial, write_study

ALL = ["--test", "minp,acat,skato,burden,kernel"]
NORMAL = ["--tail", "normal"]
CODINGS = {"additive": [0, 1, 2], "dominant": [0, 1, 1], "recessive": [0, 0, 1]}
FREQUENCIES = [0.01, 0.3, 0.97, 0.02, 0.1, 0.8, 0.015, 0.4, 0.05, 0.25, 0.01, 0.6]


class Study:
    """Tied times in two strata, with missing calls, and with delayed entry where the model takes it."""

    def __init__(self, model="cox", people=200, missing=0.03):
        rng = np.random.default_rng(4)
        self.genotypes = rng.binomial(2, FREQUENCIES, (people, len(FREQUENCIES))).astype(float)
        self.design, stratum = rng.normal(size=(people, 2)).round(2), rng.integers(0, 2, people)
        onset = rng.exponential(20 * np.exp(-0.7 * self.design[:, 0] - 0.3 * self.genotypes[:, 1]))
        time, event = np.ceil(np.minimum(onset, 30)), onset < rng.uniform(0, 60, people).clip(max=30)
        entry = np.floor(time * rng.random(people)) * (rng.random(people) < 0.5)
        self.genotypes[rng.random(self.genotypes.shape) < missing] = np.nan
        a, b = self.design.T
        self.options = write_study(self.genotypes, time=time, event=1 * event, entry=entry, a=a, b=b, s=stratum)
        self.options += ["--covar-name", "a,b", "--strata", "s", "--model", model]
        if model == "po":
            self.residuals, self.model, shares = twin.Odds(time, event, stratum).score_tests(
                np.eye(people), self.design
            )
        else:
            self.options += ["--entry", "entry"]
            _, mu, self.model = twin.null_fit(self.design, time, event, entry, stratum)
            self.residuals = event - mu
            shares = twin.efficient_scores(np.eye(people), self.design, time, event, entry, stratum)
        self.robust = shares.T @ shares

    def coded(self, coding, variants=slice(None)):
        """The columns that vary, and their minor allele frequencies."""
        g = self.genotypes[:, variants]
        minor = np.where(np.nanmean(g, axis=0) > 1, 2 - g, g)
        coded = np.where(np.isnan(g), np.nan, np.take(CODINGS[coding], np.nan_to_num(minor).astype(int)))
        varies = np.nanstd(coded, axis=0) > 0
        return coded[:, varies], np.nanmean(minor, axis=0)[varies] / 2

    def kernel_test(self, kernel, variance):
        q = self.residuals @ kernel @ self.residuals
        return q, twin.mixture_tail(q, np.linalg.eigvals(kernel @ getattr(self, variance)).real)


@pytest.fixture(params=["carriers", "matrices", "blocks"])
def path(request, monkeypatch):
    """Each way to a covariance."""
    monkeypatch.setattr(set_covariance, "SPARSE_UP_TO", 1.0 if request.param == "carriers" else 0.0)
    if request.param == "blocks":
        monkeypatch.setattr(score_passes, "MOST_CELLS", 1000)


@pytest.mark.parametrize("model", ["cox", "po"])
@pytest.mark.parametrize(("coding", "variance"), [*zip(CODINGS, ["model"] * 3, strict=True), ("additive", "robust")])
def test_linear_kernel_and_burden(survscan, path, model, coding, variance):
    study, method = Study(model), ["--coding", coding, "--variance", variance, "--weights", "beta:0.5,3"]
    got = survscan.sets(*study.options, *NORMAL, *method, "--window", 9, "--step", 3, "--test", "kernel,burden")
    for row, first in zip(got.itertuples(), (0, 3), strict=True):
        coded, frequency = study.coded(coding, slice(first, first + 9))
        weighted = twin.centre(coded) * stats.beta.pdf(frequency, 0.5, 3)
        assert len(frequency) == row.N_VARIANTS
        np.testing.assert_allclose([row.Q, row.P_KERNEL], study.kernel_test(weighted @ weighted.T, variance), rtol=1e-5)
        burden = weighted.sum(axis=1)
        score, information, spread = (
            burden @ study.residuals,
            *(burden @ x @ burden for x in (study.model, getattr(study, variance))),
        )
        want = score / information, spread**0.5 / information, stats.chi2.sf(score**2 / spread, 1)
        np.testing.assert_allclose([row.BETA_BURDEN, row.SE_BURDEN, row.P_BURDEN], want, rtol=1e-5)


@pytest.mark.parametrize("model", ["cox", "po"])
@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("variance", ["model", "robust"])
def test_identity_by_state(survscan, model, coding, variance):
    study = Study(model, missing=0)
    method = ["--kernel", "ibs", "--weights", "power:-0.75", "--coding", coding, "--variance", variance]
    got = survscan.sets(*study.options, *NORMAL, *method, "--window", 12)
    coded, frequency = study.coded(coding)
    kernel = (2 - np.abs(coded[:, None] - coded)) @ frequency**-0.75
    np.testing.assert_allclose([got.Q[0], got.P_KERNEL[0]], study.kernel_test(kernel, variance), rtol=1e-5)


def test_acat_minp_and_their_combination(survscan):
    study = Study()
    got = survscan.sets(*study.options, *NORMAL, "--window", 12, "--test", "acat,minp", "--list-variants").iloc[0]
    coded, q = study.coded("additive")
    g, w, rare = twin.centre(coded), stats.beta.pdf(q, 1, 25), np.nansum(coded, axis=0) <= 10
    chisq = (study.residuals @ g) ** 2 / np.diag(g.T @ study.model @ g)
    pool = g[:, rare] @ w[rare]
    p = stats.chi2.sf(np.append(chisq[~rare], (pool @ study.residuals) ** 2 / (pool @ study.model @ pool)), 1)
    ws, qs = np.append(w[~rare], w[rare].mean()), np.append(q[~rare], q[rare].mean())
    acat = stats.cauchy.sf(np.average(stats.cauchy.isf(p), weights=ws**2 * qs * (1 - qs)))

    covariance, least = g.T @ study.model @ g, stats.chi2.sf(chisq.max(), 1)
    r = np.abs(covariance) / np.outer(*[np.diag(covariance) ** 0.5] * 2)
    tests = 1 + sum((1 - r[j, :j].max() ** (-1.31 * np.log10(min(least, 0.05)))) ** 0.5 for j in range(1, len(r)))
    minp = 1 - (1 - least) ** tests
    want = acat, minp, tests, stats.cauchy.sf(stats.cauchy.isf([acat, minp]).mean()), np.nansum(coded)
    assert rare.sum() > 1
    np.testing.assert_allclose(got[["P_ACAT", "P_MINP", "K_EFF", "P", "MAC"]].astype(float), want, rtol=1e-5)
    listed = read_table("run.sets.variants.tsv")
    assert list(listed) == ["SET", "SNP", "MAF", "MAC", "WEIGHT", "CHISQ"] and set(listed.SET) == {got.SET}
    np.testing.assert_allclose(listed.iloc[:, 2:].T, [q, np.nansum(coded, axis=0), w, chisq], rtol=1e-5)


@pytest.mark.parametrize("design", DESIGNS)
def test_single_variants_equal_r(survscan, path, design):
    want = expected("variants", design)
    for variance, column in ("model", "CHISQ"), ("robust", "ROBUST_CHISQ"):
        survscan.sets(*trial(design), *NORMAL, "--window", 20, "--list-variants", "--variance", variance)
        got = read_table("run.sets.variants.tsv")
        assert list(got.SNP) == list(want.SNP)
        np.testing.assert_allclose(got.CHISQ, want[column], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("model", ["cox", "po"])
def test_every_test_of_one_variant_is_its_saddlepoint_test(survscan, model):
    study = [*trial(), "--model", model]
    single = survscan.assoc(*study, "--mac", 1, "--refit-below", 0).dropna(subset="P")
    got = survscan.sets(*study, *ALL, "--window", 1, "--weights", "flat").dropna(subset="P")
    assert single.METHOD.str.startswith("saddlepoint").sum() > 3
    for column in ("P_KERNEL", "P_BURDEN", "P_SKATO", "P_ACAT", "P_MINP", "P"):
        np.testing.assert_allclose(got[column], single.P, rtol=2e-4)
    np.testing.assert_allclose(abs(got.BETA_BURDEN / got.SE_BURDEN), abs(single.BETA / single.SE), rtol=2e-4)
    gap = np.abs(got.BETA_BURDEN.abs().to_numpy() - single.BETA.abs()) / single.SE
    assert gap[single.MAC > 1].max() < 0.2  # a singleton's estimate can be infinite


def rare_study():
    """Ten singletons whose carriers have the first ten of 30 events, and 29 whose carriers have none."""
    genotypes = np.zeros((2000, 11))
    genotypes[range(10), range(10)] = genotypes[1021:1050, 10] = 1
    return genotypes, {
        "time": np.arange(2000.0) // 10 + 1,
        "event": 1 * ((np.arange(2000) % 100 == 20) | (np.arange(2000) < 10)),
    }


def test_burden_has_the_saddlepoint_of_the_summed_genotype(survscan):
    genotypes, outcome = rare_study()
    single = survscan.assoc(*write_study(genotypes[:, :10].sum(axis=1, keepdims=True), **outcome))
    got = survscan.sets(*write_study(genotypes[:, :10], **outcome), "--window", 10, "--test", "burden")
    assert got.NEG_LOG10_P[0] == pytest.approx(single.NEG_LOG10_P[0], rel=1e-4)
    assert np.log(2) + stats.norm.logsf(got.BETA_BURDEN[0] / got.SE_BURDEN[0]) == pytest.approx(
        np.log(got.P[0]), rel=1e-4
    )


def test_robust_variance_makes_no_hit_of_carriers_with_no_events(survscan):
    genotypes, outcome = rare_study()
    study = [*write_study(genotypes[:, 10:], **outcome), "--window", 1, "--variance", "robust", *ALL]
    assert survscan.sets(*study, *NORMAL).P[0] < 1e-3
    assert survscan.sets(*study).filter(regex="^P").min(axis=None) > 0.1


def scattered_study(events, copies=1):
    """Sixty singletons in 2,000 people of whom 1% have the event, all at one time. Some carriers are among them."""
    genotypes = np.zeros((2000, 60))
    genotypes[np.arange(60) + 20 - events, range(60)] = 1
    return write_study(genotypes.repeat(copies, axis=1), time=np.ones(2000), event=1 * (np.arange(2000) < 20))


@pytest.mark.parametrize("events", [2, 4, 8])
@pytest.mark.parametrize(("copies", "variance"), [(1, "model"), (2, "model"), (1, "robust")])
def test_events_scattered_over_singletons_are_no_rarer_than_their_count(survscan, events, copies, variance):
    method = ["--window", 120, "--variance", variance, "--test", "kernel,skato", "--ties", "breslow"]
    got = survscan.sets(*scattered_study(events, copies), *method)
    beyond, from_here = stats.binom.sf([events, events - 1], 60, 0.01)
    # With eight, the mixture decides, in which each of them has twice its exact tail of 1%.
    kernel, skato = (1.1, 3) if events < 8 else (10, 10)
    assert beyond < got.P_KERNEL[0] < kernel * from_here and beyond < got.P_SKATO[0] < skato * from_here


@pytest.mark.parametrize("kernel", ["linear", "ibs"])
def test_robust_variance_makes_no_hit_of_many_doubletons_with_no_events(survscan, kernel):
    genotypes = np.zeros((2000, 60))
    genotypes[np.arange(120) + 20, np.arange(120) // 2] = 1
    study = write_study(genotypes, time=np.ones(2000), event=1 * (np.arange(2000) < 20))
    got = survscan.sets(*study, "--window", 60, "--variance", "robust", "--kernel", kernel, *ALL)
    assert got.filter(regex="^P").min(axis=None) > 0.1


def test_p_value_methods(survscan):
    study = [*trial(), "--window", 10]
    exact = survscan.sets(*study).P
    for method, tolerance in ("saddlepoint", 0.02), ("moments", 0.1), ("resample", 0.02):
        assert 0 < np.abs(survscan.sets(*study, "--pvalue", method).P - exact).max() < tolerance
    first, again, other = (
        survscan.sets(*study, "--pvalue", "resample", "--resamples", 99, "--seed", s).P for s in (1, 1, 2)
    )
    np.testing.assert_allclose(first * 100, (first * 100).round())
    assert list(first) == list(again) != list(other)


def test_p_values_below_the_range_of_a_double(survscan):
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.4, (8000, 1))
    study = write_study(np.repeat(g, 3, axis=1), time=rng.exponential(np.exp(-1.5 * g[:, 0])), event=np.ones(8000, int))
    want = survscan.assoc(*study, "--refit-below", 0).NEG_LOG10_P[0]
    got = survscan.sets(*study, "--window", 3, *ALL)
    assert want > 400 and got.K_EFF[0] == 1  # perfect copies are one test
    cells = Path("run.sets.tsv").read_text().splitlines()[1].split("\t")
    p_values = [cell for column, cell in zip(got, cells, strict=True) if column.startswith("P")]
    assert len(p_values) == 6
    for cell in p_values:
        mantissa, exponent = cell.split("e")
        assert -np.log10(float(mantissa)) - int(exponent) == pytest.approx(want, rel=1e-5)


def test_sharing_threads_and_saved_models_change_nothing(survscan, monkeypatch):
    options = ["--window", 7, "--step", 2, "--maf", 0.02, "--list-variants", "--pvalue", "resample", *ALL]
    survscan.sets(*trial("full"), *options, "--threads", 1)
    survscan.table("null", *trial("full"), out="fit")
    monkeypatch.setattr(set_batches, "_MAX_SETS_IN_BATCH", 1)
    survscan.sets(*trial()[:2], "--null", "fit.null.npz", *options, "--threads", 3, out="alone")
    for suffix in ("tsv", "skipped.tsv", "variants.tsv"):
        assert Path(f"alone.sets.{suffix}").read_bytes() == Path(f"run.sets.{suffix}").read_bytes()


def test_each_variant_is_used_or_skipped_once_with_its_reason(survscan):
    study = Study()
    g = np.nan_to_num(study.genotypes[:, [1, 4, 7, 9, 9]])
    g = np.column_stack([g, np.zeros(200), np.ones(200), np.arange(200) % 2])
    options = write_study(g, time=np.arange(200) % 17, event=np.arange(200) % 3 // 2, odd=g[:, -1])
    Path("weights").write_text("v1 2\nv2 0\nv4 1\nv5 -1\nv6 1\nv7 1\nv8 1\nunknown 1\n")
    method = ["--weights", "weights", "--test", "kernel,burden", "--list-variants", "--covar-name", "odd"]
    got = survscan.sets(*options, *method, "--window", 3, "--step", 1)
    assert list(got.N_VARIANTS) == [1, 1, 2, 2, 1, 0]
    assert list(got.STATUS) == ["OK", "OK", "COLLINEAR", "COLLINEAR", "OK", "EMPTY"]  # v4 and v5 cancel
    assert got.P[2] == got.P_KERNEL[2] and np.isnan(got.P_BURDEN[2]) and got.iloc[5, 6:-1].isna().all()
    skipped = read_table("run.sets.skipped.tsv")
    assert list(skipped.SNP + " " + skipped.REASON) == [
        "v2 NO_WEIGHT",
        "v3 NO_WEIGHT",
        "v6 MAC",
        "v7 MONOMORPHIC",
        "v8 COLLINEAR",
    ]
    assert set(read_table("run.sets.variants.tsv").SNP) == {"v1", "v4", "v5"}
    assert "3 variants left: 1 are explained" in survscan.messages


@pytest.mark.slow
def test_5000_variants_and_the_limit(survscan, monkeypatch):
    rng = np.random.default_rng(2)
    g, time = rng.binomial(2, 0.3, (60, 5000)), rng.random(60)
    study = [*write_study(g, time=time, event=np.ones(60, int)), "--window", 5000, "--weights", "flat", *NORMAL]
    _, mu, covariance = twin.null_fit(np.empty((60, 0)), time, np.ones(60, bool))
    want = twin.mixture_tail(((1 - mu) @ g) @ ((1 - mu) @ g), np.linalg.eigvals(g @ g.T @ covariance).real)
    assert survscan.sets(*study).P[0] == pytest.approx(want, rel=1e-5)
    monkeypatch.setattr(set_scan, "MAX_SET_VARIANTS", 4999)
    got = survscan.sets(*study)
    assert (got.STATUS[0], got.N_VARIANTS[0]) == ("TOO_LARGE", 5000) and "Warning: 1 sets" in survscan.messages


def test_columns_have_one_order(survscan):
    tests = "Q P_KERNEL BETA_BURDEN SE_BURDEN P_BURDEN P_SKATO P_ACAT P_MINP K_EFF"
    assert (
        " ".join(survscan.sets(*trial(), *ALL, "--window", 40))
        == f"SET CHR START END N_VARIANTS MAC {tests} P NEG_LOG10_P STATUS"
    )


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        ("", "--window-kb"),
        ("--window 5 --sets x", "one of"),
        ("--window-kb 5 --step 2", "--step goes with --window"),
        ("--window 5 --border-kb 1", "--border-kb"),
        ("--window 5 --test kernel,wald", "'wald'"),
        ("--window 5 --test burden --kernel ibs", "--kernel"),
        ("--window 5 --test skato --pvalue moments", "--pvalue"),
        ("--window 5 --resamples 10", "--resamples"),
        ("--window 5 --test minp --weights power:1", "--weights"),
        ("--window 5 --weights beta:1", "beta:A,B"),
        ("--window 5 --weights beta:0,1", "'beta:0,1'"),
        ("--window 5 --weights power:nan", "'power:nan'"),
    ],
)
def test_wrong_calls(survscan, options, naming):
    survscan.refuses(*trial(), *options.split(), command="sets", code=2, naming=[naming])


def test_variant_list_needs_a_file(survscan):
    assert survscan.call("sets", *trial(), "--window", 5, "--list-variants", "--out", "-") == 2
