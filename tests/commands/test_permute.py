"""`permute` against `assoc` on files that were permuted and fitted again, and against Lin's formulas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from survscan.association.permutation.random_draws import MultiplierDraws, PermutationDraws, person_keys
from survscan.association.permutation.resampling import ResamplingTester
from survscan.kernels.cox.cox_snell_permutations import PERMUTATION_TILE_PEOPLE
from tests import twin
from tests.studies import read_table, write_genotypes, write_study

PEOPLE, VARIANTS, RESAMPLES = PERMUTATION_TILE_PEOPLE + 90, 30, 19
KEYS = person_keys([f"p{i}" for i in range(PEOPLE)], 1)
ADJUSTED = ["P_EMPIRICAL", "P_FWER", "P_STEPDOWN"]
DESIGNS = {
    "plain": "--covar-name x",
    "full": "--covar-name x,y --strata site --entry entry --offset w",
    "po": "--covar-name x --model po",
}


@pytest.fixture
def study():
    """Linked variants that go with x, some rare and some with effects, and tied times."""
    rng = np.random.default_rng(5)
    x, frequency = rng.normal(size=PEOPLE), np.exp(rng.uniform(np.log(0.01), np.log(0.95), VARIANTS))
    latent = 0.3 * x[:, None] + 0.6 * rng.normal(size=(2, PEOPLE, 1)) + 0.74 * rng.normal(size=(2, PEOPLE, VARIANTS))
    genotypes = (latent < stats.norm.ppf(frequency)).sum(axis=0).astype(float)
    onset, end = rng.exponential(np.exp(-x / 2 - genotypes[:, :3].sum(axis=1) / 4)), rng.exponential(0.3, PEOPLE)
    genotypes[rng.random(genotypes.shape) < 0.05 * (np.arange(VARIANTS) % 2)] = np.nan
    genotypes[:, 7] = 0
    time = np.ceil(50 * np.minimum(onset, end))
    columns = {"time": time, "event": 1 * (onset < end), "x": x, "y": rng.integers(0, 2, PEOPLE)}
    columns |= {
        "site": rng.integers(0, 3, PEOPLE),
        "entry": time * rng.random(PEOPLE) / 2,
        "w": 0.5 + rng.random(PEOPLE),
    }
    columns |= {"pair": np.arange(PEOPLE) // 2}
    return genotypes, pd.DataFrame(columns), [*write_study(genotypes, **columns), "--mac", 0, "--refit-below", 0]


@pytest.fixture
def resampled(monkeypatch):
    """Each resample's log P, by the number of the variant in the file."""
    found, real = np.full((RESAMPLES, VARIANTS), np.nan), ResamplingTester.resampled_log_p

    def log_p(self, calls):
        for first, chunk in real(self, calls):
            found[first : first + len(chunk), calls.row_starts // calls.sample.row_bytes] = chunk
            yield first, chunk

    monkeypatch.setattr(ResamplingTester, "resampled_log_p", log_p)
    return found


def without_small_groups(genotypes, event, coding="genotypic"):
    minor = np.where(np.nanmean(genotypes, axis=0) <= 1, genotypes, 2 - genotypes)
    groups = {"dominant": minor.clip(max=1), "recessive": minor // 2}.get(coding, minor)
    events = sum((groups == g) * ((groups == g).T @ event) for g in range(3))
    return np.where(events < 5, np.nan, genotypes)


def cox_snell_of_groups(survscan, options, genotypes, kept, people, otherwise):
    """log P where only the kept calls count. No file can say both "left out" and "imputed": there it is `otherwise`."""
    write_study(kept, **people)
    lost = (np.isnan(kept) != np.isnan(genotypes)).any(axis=0)
    dropping = [{"mean": "drop"}.get(x, x) for x in options]
    whole = survscan.assoc(*options, "--min-events", 0, out="refit").NEG_LOG10_P
    without = whole if dropping == options else survscan.assoc(*dropping, "--min-events", 0, out="refit").NEG_LOG10_P
    both = lost & np.isnan(genotypes).any(axis=0) & ("mean" in options) & without.notna()
    return (whole.where(~lost, without) * -np.log(10)).where(~both, otherwise)


def assert_adjusted(table, observed, log_p, resampled):
    np.testing.assert_allclose(np.log(table.P), observed, rtol=2e-5, atol=2e-5)
    np.testing.assert_allclose(resampled, log_p, rtol=2e-5, atol=2e-5)
    np.testing.assert_allclose(table[ADJUSTED].T, twin.westfall_young(observed, log_p), rtol=1e-5)
    threshold = read_table("run.thresholds.tsv").iloc[0]
    assert threshold.THRESHOLD == pytest.approx(np.exp(np.nanmin(log_p)), rel=1e-3)
    assert list(threshold[["ENDPOINT", "ALPHA", "N_EFFECTIVE"]]) == [
        "event",
        0.05,
        pytest.approx(0.05 / threshold.THRESHOLD, rel=1e-5),
    ]


@pytest.mark.parametrize(
    "case",
    [
        "cox-snell additive mean plain",
        pytest.param("cox-snell additive drop full", marks=pytest.mark.slow),
        pytest.param("cox-snell dominant mean full", marks=pytest.mark.slow),
        pytest.param("cox-snell recessive drop plain", marks=pytest.mark.slow),
        pytest.param("cox-snell genotypic mean full", marks=pytest.mark.slow),
        pytest.param("cox-snell genotypic drop plain", marks=pytest.mark.slow),
        "score additive mean full",
        pytest.param("score dominant drop plain", marks=pytest.mark.slow),
        "score recessive mean po",
        pytest.param("score genotypic mean full", marks=pytest.mark.slow),
        "score genotypic drop plain",
        "wald additive mean full",
        pytest.param("wald recessive drop plain", marks=pytest.mark.slow),
        "wald genotypic mean plain",
        pytest.param("wald genotypic drop full", marks=pytest.mark.slow),
    ],
)
def test_permutations_equal_refits_of_permuted_files(survscan, study, resampled, case):
    (genotypes, people, options), (test, coding, missing, design) = study, case.split()
    options += ["--test", test, "--coding", coding, "--missing", missing, "--tail", "normal", *DESIGNS[design].split()]
    table = survscan.table("permute", *options, "--resamples", RESAMPLES)
    stratum = people.site.to_numpy() * (design == "full")
    log_p = []
    for source in [np.arange(PEOPLE), *next(iter(PermutationDraws(KEYS, stratum, RESAMPLES, 0)))[1]]:
        moved = people.iloc[source].reset_index(drop=True)
        thinned = coding == "genotypic" and test != "cox-snell"
        write_study(without_small_groups(genotypes, moved.event.to_numpy()) if thinned else genotypes, **moved)
        log_p.append(survscan.assoc(*options, out="refit").NEG_LOG10_P * -np.log(10))
        if (thinned or test == "cox-snell") and log_p[-1].isna().any():  # then the groups are those observed
            kept = without_small_groups(genotypes, people.event.to_numpy(), coding)
            if test == "cox-snell":
                ours = resampled[len(log_p) - 2]
                log_p[-1] = log_p[-1].fillna(cox_snell_of_groups(survscan, options, genotypes, kept, moved, ours))
            else:
                write_study(kept, **moved)
                log_p[-1] = log_p[-1].fillna(survscan.assoc(*options, out="refit").NEG_LOG10_P * -np.log(10))
    assert_adjusted(table, np.array(log_p[0]), np.array(log_p[1:]), resampled)
    assert table.P.notna().sum() > 8


def coded(genotype, coding):
    minor = genotype if np.nanmean(genotype) <= 1 else 2 - genotype
    columns = {"additive": [minor], "dominant": [minor > 0], "genotypic": [minor == 1, minor == 2]}[coding]
    return twin.centre(np.where(np.isnan(genotype), np.nan, columns).T)


@pytest.mark.parametrize(
    "case", ["additive mean", "dominant drop clusters", "genotypic mean clusters", "genotypic drop"]
)
def test_multipliers_equal_the_formulas_of_lin(survscan, study, resampled, case):
    (genotypes, people, options), (coding, missing, *clusters) = study, case.split()
    options += ["--coding", coding, "--missing", missing, "--covar-name", "x", "--strata", "site", "--entry", "entry"]
    table = survscan.table(
        "permute", *options, "--test", "lin", "--resamples", RESAMPLES, *["--cluster", "pair"] * len(clusters)
    )
    cluster = people.pair.to_numpy() if clusters else np.arange(PEOPLE)
    multipliers = np.vstack([np.ones(PEOPLE), next(iter(MultiplierDraws(KEYS, cluster, RESAMPLES, 0)))[1]])
    genotypes = without_small_groups(genotypes, people.event.to_numpy()) if coding == "genotypic" else genotypes
    log_p = np.full((1 + RESAMPLES, VARIANTS), np.nan)
    for v in np.flatnonzero(table.STATUS == "OK"):
        kept = ~np.isnan(genotypes[:, v]) | (missing == "mean")
        own, columns = people[kept], coded(genotypes[:, v], coding)[kept]
        outcome = own.time.to_numpy(), own.event.to_numpy() == 1, own.entry.to_numpy(), own.site.to_numpy()
        shares = twin.efficient_scores(columns, own[["x"]].to_numpy(), *outcome)
        sums, scores = pd.DataFrame(shares).groupby(cluster[kept]).sum().to_numpy(), multipliers[:, kept] @ shares
        chisq = (scores @ np.linalg.pinv(sums.T @ sums, 1e-9) * scores).sum(axis=1)
        log_p[:, v] = stats.chi2.logsf(chisq, np.linalg.matrix_rank(sums, 1e-6))
    assert_adjusted(table, log_p[0], log_p[1:], resampled)
    assert set(table.STATUS) == {"OK", "FEW_EVENTS", "MONOMORPHIC"}


@pytest.mark.parametrize(
    "more", ["--weight w --cluster pair", "--model po --missing drop", "--weight w --missing drop"]
)
def test_multipliers_have_the_variance_of_the_sandwich(survscan, study, more):
    options = [*study[2], "--covar-name", "x", *more.split()]
    table = survscan.table("permute", *options, "--test", "lin").dropna(subset="P")
    np.testing.assert_allclose(table.P, survscan.assoc(*options, "--test", "robust").P[table.index])
    assert (np.abs(table.P_EMPIRICAL - table.P) < 4 * np.sqrt(table.P * (1 - table.P) / 10_000) + 2e-4).all()


@pytest.mark.parametrize("test", ["cox-snell", "score", "wald"])
def test_equal_statistics_count_against_a_variant(survscan, test):
    """All events are at one time, so the count among carriers is hypergeometric."""
    event = np.arange(40) < 15
    carriers = [np.isin(np.arange(40), [*range(k), *range(30, 38 - k)]) for k in (1, 2, 4, 5, 6)]
    options = write_study(np.array(carriers, float).T, time=2 - event, event=1 * event)
    options += ["--test", test, "--resamples", 1500, *["--min-events", 0] * (test == "cox-snell")]
    table, counts = survscan.table("permute", *options), np.arange(9)
    every = [np.isin(np.arange(40), [*range(k), *range(30, 38 - k)]) for k in counts]
    write_genotypes("made", np.array(every, float).T)
    p = survscan.assoc(*options[:10], "--tail", "normal", *options[12:]).P.to_numpy()
    exact = [stats.hypergeom.pmf(counts, 40, 15, 8)[p <= own].sum() for own in table.P]
    np.testing.assert_allclose(table.P_EMPIRICAL, exact, atol=0.04)


@pytest.mark.parametrize("more", ["", "--test score --coding genotypic"])
def test_carriers_whose_events_a_covariate_explains(survscan, more):
    """Permutations seldom give them the five events that they have."""
    rng, high = np.random.default_rng(3), np.arange(600) < 40
    onset = rng.exponential(np.where(high, 0.5, 60))
    genotypes = np.array([np.isin(np.arange(600), rng.choice(40, 10, replace=False)) for _ in range(20)], float).T
    options = write_study(genotypes, time=onset.clip(max=1), event=1 * (onset < 1), high=1 * high)
    table = survscan.table("permute", *options, "--covar-name", "high", "--resamples", 400, *more.split())
    assert (table.P_EMPIRICAL > table.P / 2).all() and table.P_STEPDOWN.min() > 0.3
    assert "P_EMPIRICAL under" not in survscan.messages


def test_warning_where_carriers_seldom_have_any_event(survscan):
    high = np.arange(3000) < 6
    options = write_study(
        1.0 * (np.arange(3000)[:, None] % 2 * high[:, None]),
        time=1 + np.arange(3000),
        event=1 * (np.arange(3000) < 4),
        high=1 * high,
    )
    survscan.table("permute", *options, "--covar-name", "high", "--test", "score", "--mac", 1, "--resamples", 300)
    assert "1 variants with a P above 0.1" in survscan.messages


def test_table_starts_as_that_of_assoc(survscan, study):
    options = [*study[2][:8], "--test", "score", "--tail", "normal", "--refit-below", 0.2, "--ci", 0.9, "--by-event"]
    table = survscan.table("permute", *options, "--ph-check", "--resamples", 5)
    assert "--resamples 200" in survscan.messages and read_table("run.thresholds.tsv").THRESHOLD.isna().all()
    assert list(table.columns[-3:]) == ADJUSTED
    pd.testing.assert_frame_equal(table.iloc[:, :-3], survscan.assoc(*options, "--ph-check"))
    assert Path("run.permute.skipped.tsv").read_text() == Path("run.assoc.skipped.tsv").read_text()


def test_no_estimate_without_the_reference_group(survscan):
    rng = np.random.default_rng(2)
    genotype = np.repeat([0.0, 1, 2], [100, 100, 60])
    event = (np.arange(260) < 3) | ((genotype > 0) & (rng.random(260) < 0.5))
    options = write_study(np.column_stack([genotype, 2 - genotype]), time=rng.random(260), event=1 * event)
    table = survscan.table("permute", *options, "--test", "wald", "--coding", "genotypic", "--resamples", 3)
    assert list(table.DF) == [1, 1] and table[["BETA_HET", "BETA_HOM"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        ("--kinship fam", ["--test lin --cluster"]),
        ("--kinship fam --test lin", ["--test lin --cluster"]),
        ("--kinship fam --model copula --test score", ["--test lin --cluster"]),
        ("--cluster pair", ["--test lin --cluster"]),
        ("--cluster pair --test wald", ["--test lin --cluster"]),
        ("--weight w --test score", ["--test lin"]),
        ("--interaction x --test score", ["main effect"]),
        ("--tail saddlepoint --test score", ["normal tail"]),
        ("--min-events 3 --test wald", ["genotypic"]),
        ("--model po", ["--model cox"]),
        ("--alpha 1", ["--alpha 1"]),
        ("--alpha 1e-320", ["1e-06"]),
        ("--min-events 99999999999999999999", ["--min-events"]),
        ("--resamples 0", ["--resamples"]),
    ],
)
def test_refusals(survscan, study, options, naming):
    survscan.refuses(*study[2], *options.split(), command="permute", code=2, naming=naming)


def test_saved_model_of_clusters_is_refused(survscan, study):
    survscan.does("null", *study[2][:8], "--cluster", "pair", "--out", "fit")
    survscan.refuses("--bfile", "made", "--null", "fit.null.npz", command="permute", code=2, naming=["--test lin"])


def test_shared_family_ids_get_a_warning(survscan, study):
    genotypes, people, options = study
    write_genotypes("made", genotypes, fid=[f"f{pair}" for pair in people.pair])
    for more, warned in ("", True), ("--strata pair", False), ("--test lin", True), ("--test lin --cluster FID", False):
        survscan.table("permute", *options, *more.split(), "--resamples", 200)
        assert ("--cluster FID\n" in survscan.messages.split("Null model")[1]) == warned
