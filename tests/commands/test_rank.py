"""`--model rank`, against the paper's formulas, Wilcoxon's test, and itself."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests import rank_twin, twin
from tests.genome import PEOPLE, split, tables, write_fileset
from tests.studies import PHENO, TESTDATA, TRIAL, read_table, write_genotypes, write_study, write_table

RANK = ["--pheno", "made.pheno", "--model", "rank", "--trait", "crp"]
PLAIN = ["--bfile", "made", *RANK]
STUDY = [*PLAIN, "--covar-name", "x,y", "--cluster", "family", "--resamples", 40]
FAMILY = np.append(np.arange(240) // 4, 60 + np.arange(63))
WINDOWS = ["--window", 8, "--weights", "flat", "--maf", 0.05, "--chr", 2]
RESAMPLED = ["--pvalue", "resample", "--tail", "normal"]


@pytest.fixture(autouse=True)
def people(genome):
    rng, table = np.random.default_rng(1), read_table("made.pheno")
    crp = np.exp(table.x + table.y + np.nan_to_num(genome[:, 240]) / 2) / PEOPLE.hazards(rng, 0.6)
    table = table.assign(crp=crp, family=FAMILY, grade=np.searchsorted([1, 5, 30], crp), ill=1 * (crp > 15))
    write_table("made.pheno", table)
    return read_table("made.pheno")


def minor_copies(genome, table):
    g = genome[:, table.SNP.str[1:].astype(int)]
    return twin.centre(np.where(np.nanmean(g, axis=0) <= 1, g, 2 - g))


def test_normal_tail_is_the_statistic_of_the_paper(survscan, genome, people):
    options = [*STUDY[:-1], 12, "--bandwidth", 0.3, "--tail", "normal", "--seed", 4]
    by_least_id = np.unique([min(f"p{i}" for i in np.flatnonzero(x == FAMILY)) for x in FAMILY], return_inverse=True)[1]
    residuals, rows = rank_twin.perturbed(people.crp.values, people[["x", "y"]].values, by_least_id, 0.3, 12, 4)
    table = survscan.assoc(*options, "--maf", 0.05)
    g = twin.centre(genome[:, table.SNP.str[1:].astype(int)])
    np.testing.assert_allclose(table.BETA / table.SE, residuals @ g / (rows @ g).std(axis=0, ddof=1), atol=0.02)
    assert table[["N_EVENT", "HR"]].isna().all(axis=None)

    sets, members = survscan.sets(*options, *WINDOWS, "--list-variants"), read_table("run.sets.variants.tsv")
    assert len(table) and sets.P.notna().any()
    for row in sets.itertuples():
        g = minor_copies(genome, members[members.SET == row.SET])
        q = np.sum((residuals @ g) ** 2)
        p = twin.mixture_tail(q, np.linalg.eigvalsh(np.atleast_2d(np.cov((rows @ g).T))))
        np.testing.assert_allclose([row.Q, np.log(row.P)], [q, np.log(p)], rtol=0.02, atol=0.01)


@pytest.mark.parametrize("kernel", ["linear", "ibs"])
def test_resampled_p_is_the_share_of_perturbations_beyond_the_statistic(survscan, genome, people, kernel):
    """Section 2.3 of the paper, with the n × n kernel. People are in another order in the genotype file."""
    count = 30
    options = [*STUDY[:-1], count, "--bandwidth", 0.3, "--seed", 4]
    by_least_id = np.unique([min(f"p{i}" for i in np.flatnonzero(x == FAMILY)) for x in FAMILY], return_inverse=True)[1]
    residuals, rows = rank_twin.perturbed(people.crp.values, people[["x", "y"]].values, by_least_id, 0.3, count, 4)
    changes = rows - residuals
    genome = np.nan_to_num(genome)
    write_fileset("made", genome, np.arange(genome.shape[1]), np.random.default_rng(0).permutation(len(genome)))

    sets = survscan.sets(*options, *WINDOWS, *RESAMPLED, "--kernel", kernel, "--list-variants")
    members = read_table("run.sets.variants.tsv")
    for row in sets.itertuples():
        g = minor_copies(genome, members[members.SET == row.SET])
        similarity = g @ g.T if kernel == "linear" else (2 - np.abs(g[:, None] - g)).sum(axis=2)
        q = residuals @ similarity @ residuals
        perturbed = np.sum(changes @ similarity * changes, axis=1)
        exceedances = round(row.P * (1 + count)) - 1
        # The product's smoothed ranks are binned, so a perturbation that is close to Q may fall on either side.
        assert (perturbed > 1.02 * q).sum() <= exceedances <= (perturbed > 0.98 * q).sum()
        assert pytest.approx((1 + exceedances) / (1 + count), rel=1e-5) == row.P
    assert sets.P.nunique() > 3


@pytest.mark.parametrize("trait", ["crp", "grade", "ill"])
@pytest.mark.parametrize("families", ["--cluster family", "--kinship made.kin0", ""])
def test_default_statistic_equals_its_definition(survscan, genome, people, trait, families):
    survscan.does("null", *PLAIN[:-1], trait, "--covar-name", "x,y", *families.split(), "--resamples", 50, "--out", "f")
    with np.load("f.null.npz") as saved:
        design, changes = people[["x", "y"]].values, saved["perturbations"]
        index = design @ saved["coefficients"] / len(people) ** -0.3
    related = {"": np.eye(len(people)), "--kinship made.kin0": PEOPLE.matrix()}.get(families)
    related = (np.equal.outer(FAMILY, FAMILY) + np.eye(len(people))) / 2 if related is None else related

    def statistic(g):
        return rank_twin.default_statistic(g, people[trait].values, design, index, related, changes)

    table = survscan.assoc("--bfile", "made", "--null", "f.null.npz").dropna(subset="P")
    score, covariance = statistic(twin.centre(genome[:, table.SNP.str[1:].astype(int)]))
    np.testing.assert_allclose(np.sign(table.BETA) * table.CHISQ**0.5, score / covariance.diagonal() ** 0.5, atol=0.02)

    pairs = survscan.assoc("--bfile", "made", "--null", "f.null.npz", "--coding", "genotypic", "--maf", 0.3)
    assert len(table) and len(pairs) >= 5
    for row in pairs[:5].itertuples():
        g = genome[:, [int(row.SNP[1:])]]
        minor = g if np.nanmean(g) <= 1 else 2 - g
        score, covariance = statistic(twin.centre(np.where(np.isnan(g), np.nan, minor == [1, 2])))
        assert score @ np.linalg.solve(covariance, score) == pytest.approx(row.CHISQ, rel=0.02, abs=0.02)

    sets = survscan.sets("--bfile", "made", "--null", "f.null.npz", *WINDOWS, "--list-variants")
    members, compared = read_table("run.sets.variants.tsv"), 0
    for row in sets.itertuples():
        score, covariance = statistic(minor_copies(genome, members[members.SET == row.SET]))
        if (score**2 < 3.9 * covariance.diagonal()).all():  # beyond that the saddlepoint comes in
            compared += 1
            assert twin.mixture_tail(score @ score, np.linalg.eigvalsh(covariance)) == pytest.approx(row.P, rel=0.05)
    assert compared


@pytest.mark.parametrize("levels", [2, 5, 10**6])
def test_without_covariates_it_is_the_test_of_wilcoxon(survscan, levels):
    rng = np.random.default_rng(levels)
    carrier = rng.random((1500, 12)) < 0.4
    trait = np.floor(levels * stats.norm.cdf(rng.normal(size=1500) + 0.3 * carrier[:, 0]))
    table = survscan.assoc(*write_study(1.0 * carrier, crp=trait)[:2], *RANK, "--resamples", 5000)
    tests = [stats.mannwhitneyu(trait[x], trait[~x], use_continuity=False) for x in carrier.T]
    ratio = table.CHISQ / stats.chi2.isf([x.pvalue for x in tests], 1)
    assert ratio.between(0.94, 1.0001).all() and ratio.max() > 0.9999
    somers = 2 * np.array([x.statistic for x in tests]) / (carrier.sum(axis=0) * (~carrier).sum(axis=0)) - 1
    np.testing.assert_allclose(table.BETA, somers, rtol=2e-5, atol=1e-6)
    assert "People count as unrelated" in survscan.messages and "too few" not in survscan.messages


@pytest.mark.parametrize("tail", ["saddlepoint", "normal"])
def test_beta_is_the_difference_in_risk(survscan, tail):
    rng = np.random.default_rng(5)
    x, carrier = rng.normal(size=3000), rng.random(3000) < 0.1
    ill = rng.random(3000) < 0.05 + 0.2 * (x > 0) + 0.6 * carrier
    options = [*write_study(1.0 * carrier[:, None], crp=1 * ill, x=x)[:2], *RANK, "--covar-name", "x", "--tail", tail]
    assert survscan.assoc(*options, "--resamples", 20).BETA[0] == pytest.approx(0.6, abs=0.07)


@pytest.mark.parametrize("cut", [None, 0, 2.3])
def test_a_few_carriers_with_unlikely_traits(survscan, cut):
    """Everyone is the one carrier of a variant, so no P can be far below 1/n."""
    rng = np.random.default_rng(6)
    x, z, error = rng.normal(size=(3, 1000))
    trait = x + error if cut is None else 1 * (x + error > cut)
    options = [*write_study(np.eye(1000), crp=trait, x=x, z=z)[:2], *RANK, "--covar-name", "x,z", "--mac", 1]
    p = survscan.assoc(*options, "--resamples", 50).P
    assert p.notna().all() and p.min() > 1e-3 and (p < 0.01).mean() < 0.02


def test_an_extreme_covariate_in_a_family_leaves_common_variants_a_normal_tail(survscan):
    rng, family = np.random.default_rng(8), np.arange(1000) // 4
    x, z, error = rng.normal(size=(3, 1000))
    trait, x[0] = x + z + error + 2 * rng.normal(size=250)[family], 1e6
    study = write_study(rng.binomial(2, 0.3, (1000, 2000)), crp=trait, x=x, z=z, family=family)[:2]
    p = survscan.assoc(*study, *RANK, "--covar-name", "x,z", "--cluster", "family", "--resamples", 100).P
    assert p.min() > 1e-5 and 0.02 < (p < 0.05).mean() < 0.07


def test_variants_that_go_with_a_skewed_index(survscan):
    rng = np.random.default_rng(7)
    x, skewed = rng.normal(size=2000), rng.lognormal(0, 2, 2000)
    genotypes = rng.binomial(2, 1 / (1 + np.exp(2 - x[:, None] ** 2)), (2000, 200))
    traits = {f"t{k}": skewed + x + rng.normal(size=2000) for k in range(8)}
    options = [*write_study(genotypes, **traits, x=x, skewed=skewed)[:2], *RANK[:-1], ",".join(traits)]
    survscan.does("assoc", *options, "--covar-name", "x,skewed", "--resamples", 50, "--out", "run")
    assert np.mean([read_table(f"run.{name}.assoc.tsv").CHISQ for name in traits]) < 1.6


def test_only_the_order_of_the_trait_matters(survscan, people):
    scan = [*WINDOWS, "--test", "kernel,burden,skato,acat,minp", "--kernel", "ibs", "--pvalue", "saddlepoint"]
    table = survscan.sets(*STUDY, *scan)
    write_table("made.pheno", people.assign(crp=np.log(people.crp) * 1e-12 - 5e-12))
    assert survscan.sets(*STUDY, *scan).equals(table) and table.notna().all(axis=None)
    write_table("made.pheno", people.assign(crp=-people.crp))
    mirrored = survscan.sets(*STUDY, *scan)
    np.testing.assert_allclose(np.log(mirrored.P), np.log(table.P), rtol=0.01)
    np.testing.assert_allclose(-mirrored.BETA_BURDEN, table.BETA_BURDEN, rtol=3e-3)


def test_the_order_of_people_and_the_scale_of_covariates_do_not(survscan, genome, people):
    table = survscan.assoc(*STUDY)
    write_fileset("made", genome, np.arange(genome.shape[1]), np.random.default_rng(0).permutation(len(genome)))
    write_table("made.pheno", people.assign(x=1e9 + 1e4 * people.x, family=1000 - people.family))
    np.testing.assert_allclose(survscan.assoc(*STUDY).P, table.P, rtol=1e-3)


def test_sites_that_differ_in_trait_and_frequency(survscan):
    rng = np.random.default_rng(2)
    site = rng.integers(0, 8, 1200)
    genotypes = rng.binomial(2, 0.1 + 0.6 * (site[:, None] > 3), (1200, 600)).astype(float)
    genotypes[:, 0] = site == 2
    options = write_study(genotypes, crp=1 * (rng.normal(size=1200) + site / 3 > 1.5), site=site)[:2]
    table = survscan.assoc(*options, *RANK, "--covar-name", "site", "--factor", "site")
    assert table.STATUS[0] == "COLLINEAR" and 0.85 < table.CHISQ.mean() < 1.15


@pytest.mark.parametrize(
    "scan", [["assoc"], ["sets", "--window", 7, "--test", "kernel,skato"], ["sets", "--window", 7, *RESAMPLED]]
)
def test_saved_model_and_parts_give_the_same_bytes(survscan, scan):
    survscan.does("null", *STUDY, "--out", "fit")
    assert "40 perturbations are too few for a P below 5e-03" in survscan.messages
    assert list(read_table("fit.null.tsv").dropna(axis=1)) == ["TERM", "BETA", "SE"]
    survscan.does(*scan, *STUDY, "--threads", 2, "--out", "whole")
    names = split(survscan, *scan, "--threads", 1, study=["--bfile", "made", "--null", "fit.null.npz"])
    survscan.does(*scan, *STUDY, "--parallel", 2, 3, "--out", "part")
    survscan.does("merge", *names, "--out", "merged")
    assert tables(f"merged.{scan[0]}") == tables(f"whole.{scan[0]}")
    for change in ([*STUDY[:-1], 41], [*STUDY, "--bandwidth", 0.2], [*STUDY, "--seed", 2]):
        survscan.does(*scan, *change, "--parallel", 2, 3, "--out", "part")
        survscan.refuses(*names, command="merge", code=3, naming=["the perturbations or the bandwidth"])


@pytest.mark.parametrize("scan", [["assoc"], ["sets", "--window", 7], ["sets", "--window", 7, *RESAMPLED]])
def test_slurm_gives_the_perturbations_to_the_null_fit(survscan, scan):
    survscan.does("slurm", "--jobs", 2, "--dry-run", *scan, *STUDY, "--out", "run")
    null, array, _ = survscan.output.split("#!")[1:]
    assert "--resamples 40" in null and "--trait crp" in null and "--resamples" not in array


def test_several_traits_and_words(survscan, people):
    write_table("made.pheno", people.assign(word=np.where(people.ill, "Case", "control"), crp=people.crp[3:]))
    survscan.does("assoc", *PLAIN[:-1], "word,ill,crp", *STUDY[len(PLAIN) :], "--out", "all")
    assert f"Values of word: 0 ({(1 - people.ill).sum()}), 1 (" in survscan.messages
    assert tables("all.word.assoc") == tables("all.ill.assoc")
    assert survscan.assoc(*STUDY).equals(read_table("all.crp.assoc.tsv")) and read_table("run.assoc.tsv").N.max() == 300


def test_a_conditioned_variant_and_a_collinear_covariate(survscan, people):
    write_table("made.pheno", people.assign(z=2 * people.x))
    table = survscan.assoc(*PLAIN, "--covar-name", "x,z", "--condition", "v240", "--resamples", 40).set_index("SNP")
    assert "dropped z" in survscan.messages and table.STATUS["v240"] == "COLLINEAR"


@pytest.mark.parametrize(
    "options",
    [
        *("--time time", "--event event", "--entry time", "--strata y", "--offset x", "--weight y", "--ties breslow"),
        *("--interaction x", "--test wald", "--test robust", "--missing drop", "--refit-below 0.1", "--ci 0.9"),
        *("--by-event", "--ph-check", "--min-events 3", "--kinship made.kin0", "--imputations 2"),
    ],
)
def test_options_for_events_are_refused(survscan, options):
    survscan.refuses(*STUDY, *options.split(), code=2, naming=options.split()[:1])


def test_other_refusals(survscan, people):
    def refuses(*options, code=2, naming, command="assoc"):
        survscan.refuses(*options, code=code, naming=naming.split("|"), command=command)
        Path(f"refused.{command}.log.partial").unlink(missing_ok=True)

    timed = [*PLAIN[:4], "--time", "time", "--event", "event"]
    for option in ("--trait", "--bandwidth", "--resamples"):
        refuses(*timed, option, 20, naming=f"{option} needs --model rank")
    refuses(*PLAIN[:-2], naming="missing --trait")
    refuses(*PLAIN, "--resamples", 9, naming="--resamples 10")
    refuses(*PLAIN, "--resamples", 10**7, naming="too many")
    refuses(*PLAIN, "--bandwidth", 1, naming="--bandwidth|none")
    refuses(*PLAIN, "--covar-name", "crp", naming="'crp' is --trait")
    refuses(*STUDY, naming="--model rank", command="permute")
    refuses(*STUDY, *WINDOWS, "--pvalue", "resample", naming="--pvalue resample|--tail normal", command="sets")
    for option in ("--pvalue permutation", "--variance robust"):
        refuses(*STUDY, *WINDOWS, *option.split(), naming=option, command="sets")
    survscan.does("null", *STUDY, "--out", "fit")
    refuses("--bfile", "made", "--null", "fit.null.npz", "--resamples", 50, naming="survscan null")
    saved = ["--bfile", "made", "--null", "fit.null.npz", *WINDOWS, *RESAMPLED]
    refuses(*saved, "--resamples", 50, naming="survscan null", command="sets")
    refuses("--bfile", "made", "--null", "fit.null.npz", "--test", "lrt", naming="--model rank")
    write_table("made.pheno", people.assign(crp=2.5))
    refuses(*STUDY, code=3, naming="made.pheno|'crp'|2.5")
    write_table("made.pheno", people.assign(crp=np.where(people.ill, "mild", "severe")))
    refuses(*STUDY, code=3, naming="line 2|'crp'|in their order")
    write_table("made.pheno", people.assign(crp=people.y))
    refuses(*PLAIN, "--covar-name", "y", code=4, naming="nothing to test")


def test_a_cluster_that_is_no_family(survscan):
    options = write_study(np.arange(2100.0)[:, None] % 3, crp=np.arange(2100), site=np.arange(2100) // 2050)[:2]
    survscan.refuses(*options, *RANK, "--cluster", "site", code=4, naming=["2,050", "a centre"])


def test_x_chromosome_and_uncalled_variants(survscan, genome, people):
    male = np.arange(len(genome)) % 2 == 0
    calls = np.column_stack([np.where(male, 2 * (genome[:, 240] > 0), genome[:, 240]), np.full(len(genome), np.nan)])
    write_genotypes("made", calls, chromosome=["X", "X"], sex=2 - male)
    on_x = survscan.assoc(*STUDY, "--mac", 0)
    write_genotypes("made", calls, chromosome=["1", "1"])
    np.testing.assert_allclose(on_x.P, survscan.assoc(*STUDY, "--mac", 0).P, rtol=1e-5)
    assert list(on_x.STATUS) == ["OK", "NO_CALLS"]


def test_released_model_opens(survscan):
    fit = ["--pheno", PHENO, "--model", "rank", "--trait", "years", "--covar-name", "age,sex", "--cluster", "FID"]
    got = survscan.assoc("--bfile", TRIAL, "--null", TESTDATA / "trial-rank-v2.null.npz")
    np.testing.assert_allclose(got.P, survscan.assoc("--bfile", TRIAL, *fit, "--resamples", 20).P, rtol=0.01)


@pytest.mark.parametrize(
    "change", [{"perturbations": np.ones((5, 3))}, {"bandwidth": 0}, {"coefficients": np.ones(5)}, {"ranked": False}]
)
def test_foreign_model(survscan, change):
    np.savez("bad.npz", **{**np.load(TESTDATA / "trial-rank-v2.null.npz"), **change})
    survscan.refuses("--bfile", TRIAL, "--null", "bad.npz", code=3, naming=["bad.npz", "not a whole"])
