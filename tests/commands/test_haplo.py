"""survscan haplo, against direct maximisation of its likelihood and against the Cox model."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.haplotype_twin import (
    XRCC1,
    box_cox,
    draw_pairs,
    genotype_log_likelihood,
    logarithmic,
    maximise,
    spelled,
    write_cohort,
)
from tests.studies import read_table, write_table

SMALL = {"00": 0.4, "01": 0.3, "10": 0.18, "11": 0.12}
TWO, FIVE = ["--snps", "v1,v2"], ["--snps", "v1,v2,v3,v4,v5"]


def cohort(people=150, frequencies=SMALL, rho=0.2, sampled=0.5, missing=0.1, seed=1):
    """Haplotype 1 doubles the hazard, and times have few values, so that the twin has few parameters."""
    rng = np.random.default_rng(seed)
    pairs, genotypes = draw_pairs(rng, frequencies, people, rho)
    x = rng.normal(3, 2, people).round(2)
    onset = np.ceil(rng.exponential(14 * np.exp(-0.7 * (pairs == 1).sum(axis=0) - 0.2 * (x - 3))))
    end = rng.integers(0, 6, people)
    table = pd.DataFrame({"time": np.minimum(onset, end), "event": (onset <= end) * 1, "x": x})
    uncalled = (rng.random(people) > sampled) & (table.event == 0).to_numpy()
    return table, np.where((rng.random(genotypes.shape) < missing) | uncalled[:, None], np.nan, genotypes)


def copies(haplotype, *pair):
    return pair.count(haplotype)


def assert_agree(got, want, null=None):
    terms, ratio = got[got.TERM != "global"], got[got.TERM == "global"].iloc[0]
    assert set(got.STATUS) == {"OK"}
    np.testing.assert_allclose(terms.BETA / want.se, want.beta / want.se, atol=2e-4)
    np.testing.assert_allclose(terms.SE, want.se, rtol=2e-4)
    np.testing.assert_allclose(terms.P, stats.chi2.sf((want.beta / want.se) ** 2, 1), rtol=2e-3)
    np.testing.assert_allclose(got.RHO, want.rho, atol=1e-5)
    np.testing.assert_allclose(got.LOGLIK, want.log_likelihood, atol=6e-4)
    if null:
        chisq, df = 2 * (want.log_likelihood - null.log_likelihood), len(want.beta) - len(null.beta)
        assert pytest.approx((chisq, df, stats.chi2.sf(chisq, df)), rel=1e-4) == (ratio.CHISQ, ratio.DF, ratio.P)


@pytest.mark.parametrize(
    ("name", "transform"),
    [("cox", box_cox(1)), ("po", logarithmic(1)), ("boxcox:2.5", box_cox(2.5)), ("log:3", logarithmic(3))],
)
def test_each_transformation_equals_direct_maximisation(survscan, name, transform):
    table, genotypes = cohort()
    options = [*TWO, "--haplotype", "GA", "--interaction", "x", "--transform", name]
    got = survscan.table("haplo", *write_cohort(table, genotypes), *options)

    def design(a, b, person, time):
        return copies("01", a, b), copies("01", a, b) * person.x, person.x

    want = maximise(table, genotypes, list(SMALL), design, transform)
    assert list(got.TERM) == ["haplotype", "haplotype:x", "x", "global"]
    assert want.rho > 0.05
    assert_agree(got, want, maximise(table, genotypes, list(SMALL), lambda a, b, one, t: [one.x], transform))
    np.testing.assert_allclose(got.FREQ, want.frequency[1], rtol=1e-4)
    np.testing.assert_allclose(got.AIC, 2 * (3 + 3 + 1) - 2 * want.log_likelihood, atol=2e-3)


def test_joint_fit_with_strata_offset_entry_and_no_inbreeding(survscan):
    table, genotypes = cohort(seed=2)
    entry = np.where(table.index % 3, -0.0, table.time // 2)
    table = table.assign(stratum=table.index % 2, offset=table.x / 5, entry=entry, time=table.time + 0.5)
    options = ["--strata", "stratum", "--offset", "offset", "--entry", "entry", "--no-inbreeding", "--reference", "AG"]
    got = survscan.table("haplo", *write_cohort(table, genotypes), *TWO, *options)
    assert list(got.HAPLOTYPE) == ["GG", "GA", "AA", "AG"]
    designs = (lambda a, b, *_: [copies(x, a, b) for x in ("00", "01", "11")]), lambda *_: []
    assert_agree(got, *(maximise(table, genotypes, list(SMALL), x, box_cox(1), inbreeding=False) for x in designs))


@pytest.mark.parametrize(("coding", "values"), [("dominant", (0, 1, 1)), ("recessive", (0, 0, 1))])
def test_codings_with_a_target_against_a_reference(survscan, coding, values):
    table, genotypes = cohort(seed=3)
    options = ["--haplotype", "GA", "--reference", "GG", "--coding", coding]
    got = survscan.table("haplo", *write_cohort(table, genotypes), *TWO, *options)

    def design(a, b, *_):
        return values[copies("01", a, b)], values[copies("10", a, b) + copies("11", a, b)]

    assert list(got.HAPLOTYPE) == ["GA", "other", "GA"]
    assert_agree(got, maximise(table, genotypes, list(SMALL), design, box_cox(1)))


def test_genotypic_coding_and_a_rho_that_stops_at_0(survscan):
    table, genotypes = cohort(rho=0, seed=5)
    genotypes[:40] = np.where(np.isnan(genotypes[:40]), np.nan, 1)
    got = survscan.table("haplo", *write_cohort(table, genotypes), *TWO, "--haplotype", "GA", "--coding", "genotypic")
    want = maximise(table, genotypes, list(SMALL), lambda a, b, *_: np.equal(copies("01", a, b), [1, 2]), box_cox(1))
    assert list(got.TERM) == ["haplotype", "haplotype=het", "haplotype=hom", "global"]
    assert set(got.RHO) == {0}
    assert_agree(got[1:], want)
    assert (got.CHISQ[0], got.DF[0]) == pytest.approx(
        (want.beta @ np.linalg.solve(want.covariance, want.beta), 2), 1e-3
    )


def with_episodes(table):
    """Everyone starts to smoke at some time. The episodes pass both ends of follow-up, and come in no order."""
    table = table.assign(onset=np.random.default_rng(0).integers(1, 6, len(table)))
    ids = [f"p{i}" for i in table.index]
    before = pd.DataFrame({"IID": ids, "START": -2, "STOP": table.onset, "smoke": "no"})
    episodes = pd.concat([before.assign(START=table.onset, STOP=9, smoke="yes"), before])
    return table, episodes, ["--episodes", write_table("episodes.tsv", episodes)]


def test_episodes_equal_direct_maximisation(survscan):
    table, genotypes = cohort(seed=4)
    table.loc[3, ["time", "event"]] = 0, 1
    table, _, episodes = with_episodes(table)
    options = [*episodes, "--covar-name", "x", "--interaction", "smoke", "--transform", "po", "--haplotype", "GA"]
    got = survscan.table("haplo", *write_cohort(table, genotypes), *TWO, *options)

    def design(a, b, person, time):
        return copies("01", a, b), copies("01", a, b) * (time > person.onset), person.x, time > person.onset

    assert list(got.TERM) == ["haplotype", "haplotype:smoke=yes", "x", "smoke=yes", "global"]
    assert_agree(got, maximise(table, genotypes, list(SMALL), design, logarithmic(1)))


@pytest.mark.parametrize(
    ("change", "naming"),
    [
        ({"START": 0.5}, ["line 152", "first episode"]),
        ({"STOP": 0.5}, ["line 2,", "is not where"]),
        ({"STOP": 8}, ["line 2,", "is not where"]),
        ({"STOP": -3}, ["line 152", "is before its"]),
        ({"START": np.nan}, ["line 152", "is missing"]),
    ],
)
def test_episodes_must_cover_follow_up_once(survscan, change, naming):
    table, genotypes = cohort()
    table.loc[0, "time"] = 7
    table, episodes, options = with_episodes(table)
    episodes = episodes.reset_index(drop=True).astype({"START": float, "STOP": float})
    episodes.loc[150, list(change)] = list(change.values())
    write_table("episodes.tsv", episodes)
    survscan.refuses(*write_cohort(table, genotypes), *TWO, *options, command="haplo", code=3, naming=naming)


def test_what_lies_beyond_follow_up_changes_nothing(survscan):
    table, genotypes = cohort()
    table, episodes, options = with_episodes(table)
    study = [*write_cohort(table, genotypes), *TWO, *options]
    want = survscan.table("haplo", *study)
    later = episodes[episodes.smoke == "yes"].assign(START=9, STOP=999_999_999_999, smoke=None)
    write_table("episodes.tsv", pd.concat([episodes, later]).eval("START = START - 1e-13"))
    pd.testing.assert_frame_equal(survscan.table("haplo", *study), want)


def test_an_event_column_among_the_episodes_is_no_covariate(survscan):
    table, genotypes = cohort()
    table, episodes, options = with_episodes(table)
    study = [*write_cohort(table, genotypes), *TWO, *options]
    time, event = (table[name].to_numpy()[episodes.index] for name in ("time", "event"))
    write_table("episodes.tsv", episodes.assign(death=event * (time > episodes.START) * (time <= episodes.STOP)))
    survscan.refuses(*study, command="haplo", code=3, naming=["episodes.tsv", "'death'", "--covar-name"])
    assert "death" not in set(survscan.table("haplo", *study, "--covar-name", "smoke").TERM)


def test_episodes_that_end_early_or_lack_a_value(survscan):
    table, genotypes = cohort()
    table, episodes, options = with_episodes(table)
    study = [*write_cohort(table, genotypes), *TWO, *options]
    write_table("episodes.tsv", episodes.assign(smoke=episodes.smoke.where(episodes.IID != "p7")))
    Path("gone.txt").write_text("p7\n")
    lacking = survscan.table("haplo", *study)
    write_table("episodes.tsv", episodes.rename(columns={"START": "tstart", "STOP": "tstop"}))
    pd.testing.assert_frame_equal(lacking, survscan.table("haplo", *study, "--remove", "gone.txt"))
    write_table("episodes.tsv", episodes[episodes.smoke == "no"])
    survscan.refuses(*study, command="haplo", code=3, naming=["episodes.tsv, line", "before their --time"])
    write_table("episodes.tsv", episodes.assign(bmi=np.nan))
    survscan.refuses(*study, command="haplo", code=3, naming=["missing value of 'bmi' in episodes.tsv"])


@pytest.mark.parametrize("model", ["cox", "po"])
@pytest.mark.parametrize("chromosome", ["1", "MT"])
def test_one_called_variant_is_the_single_variant_model(survscan, model, chromosome):
    table, genotypes = cohort(400, rho=chromosome == "MT", sampled=1, missing=0)
    study = [*write_cohort(table, genotypes[:, 1:], chromosome=[chromosome]), "--covar-name", "x", "--ties", "breslow"]
    got = survscan.table("haplo", *study, "--snps", "v1", "--haplotype", "A", "--transform", model).set_index("TERM")
    wald, ratio = (survscan.assoc(*study, "--model", model, "--test", test).iloc[0] for test in ("wald", "lrt"))
    assert (got.BETA.haplotype, got.SE.haplotype, got.P["global"]) == pytest.approx((wald.BETA, wald.SE, ratio.P), 2e-5)


def test_each_is_one_target_after_another_in_any_order_of_variants(survscan):
    study = write_cohort(*cohort(600, XRCC1))
    each = survscan.table("haplo", *study, *FIVE)
    assert set(each.HAPLOTYPE) >= {spelled(bits) for bits, frequency in XRCC1.items() if frequency > 0.05}
    assert list(read_table("run.haplo.variants.tsv").SNP) == ["v1", "v2", "v3", "v4", "v5"]
    one = survscan.table("haplo", *study, "--snps", "v5,v4,v3,v2,v1", "--haplotype", "GAAGG"[::-1])
    want = each[each.HAPLOTYPE == "GAAGG"].reset_index(drop=True)
    pd.testing.assert_frame_equal(
        one.drop(columns="HAPLOTYPE"), want.drop(columns="HAPLOTYPE"), rtol=1e-4, check_dtype=False
    )


def test_frequencies_equal_plain_em_over_all_haplotypes(survscan):
    table, genotypes = cohort(500, XRCC1, rho=0, sampled=1, missing=0.15)
    table["event"] = 1 * (table.index == table.time.idxmax())
    table.loc[table.event == 1, "time"] = 9  # alone at risk, so that the outcomes tell nothing
    got = survscan.table("haplo", *write_cohort(table, genotypes), *FIVE, "--no-inbreeding")
    every = ["".join(bits) for bits in product("01", repeat=5)]
    frequencies = dict(zip(map(spelled, every), genotype_log_likelihood(genotypes, every)[1], strict=True))
    got = got.groupby("HAPLOTYPE").FREQ.first()
    assert set(got.index) == {name for name, frequency in frequencies.items() if frequency > 1e-4}
    np.testing.assert_allclose(got, [frequencies[name] for name in got.index], atol=2e-5)


def test_a_long_region_is_phased_a_variant_at_a_time(survscan):
    rng = np.random.default_rng(0)
    frequencies = {"".join(rng.choice(["0", "1"], 30)): x for x in (0.4, 0.3, 0.2, 0.1)}
    got = survscan.table("haplo", *write_cohort(*cohort(500, frequencies)), "--window", 30, "--compare", "joint")
    assert dict(zip(got.HAPLOTYPE, got.FREQ, strict=True)) == pytest.approx(
        {spelled(bits): frequency for bits, frequency in frequencies.items()}, abs=0.05
    )


def test_rare_haplotypes_are_pooled_and_stay_in_the_likelihood(survscan):
    table, genotypes = cohort()
    got = survscan.table("haplo", *write_cohort(table, genotypes), *TWO, "--compare", "joint", "--min-frequency", 0.25)
    assert list(got.HAPLOTYPE) == ["GA", "rare", "GG"]
    pooled = (lambda a, b, *_: [copies("01", a, b), int(a[0]) + int(b[0])]), box_cox(1)
    assert_agree(got, maximise(table, genotypes, list(SMALL), *pooled))
    wildcard = survscan.table("haplo", *write_cohort(table, genotypes), *TWO, "--haplotype", "A.", "--reference", "GG")
    assert list(wildcard.BETA[:2]) == pytest.approx(list(got.BETA[[1, 0]]), rel=1e-4)


def test_every_odd_region_gets_a_status(survscan):
    table, genotypes = cohort(300, sampled=1, missing=0)
    rng, (first, second) = np.random.default_rng(0), genotypes.T
    spared = 1.0 * ((table.event == 0) & (table.index % 4 == 0))
    odd = [first, second, 0 * first, np.nan * first, spared, table.index == 5, *rng.binomial(2, 0.5, (31, 300)), first]
    chromosomes = ["1"] * 37 + ["X"]
    study = write_cohort(table, np.array(odd, float).T, chromosome=chromosomes, sex=table.index % 2 + 1)
    sets = {
        "MONOMORPHIC": [3],
        "EMPTY": [4],
        "INFINITE": [5],
        "RARE": [6],
        "TOO_LARGE": range(7, 38),
        "TOO_LARGE too": range(7, 37),
        "SEVERAL_CHROMOSOMES": [1, 38],
        "MIXED_PLOIDY": [38],
        "OK": [1, 2, 3, 4],
    }
    Path("sets.txt").write_text("".join(f"{name}\tv{j}\n" for name, members in sets.items() for j in members))
    got = survscan.table("haplo", *study, "--sets", "sets.txt", "--compare", "joint")
    assert dict(got.groupby("SET").STATUS.first()) == {name: name.split()[0] for name in sets}
    assert got[got.SET == "INFINITE"].P.iloc[-1] < 1e-5
    assert got.HAPLOTYPE.iloc[-1] == "GGG."
    assert list(read_table("run.haplo.skipped.tsv").SNP) == ["v4"]
    for target, status in {"GGA.": "ABSENT", "GGGG": "FILTERED", "gag.": "OK"}.items():
        assert survscan.table("haplo", *study, "--snps", "v1,v2,v3,v4", "--haplotype", target).STATUS[0] == status


def test_a_product_that_adds_nothing_is_left_out_of_the_test(survscan):
    table, genotypes = cohort(300, sampled=1, missing=0)
    table["group"] = 1 * ((genotypes[:, 0] == 0) & (table.index % 2 == 0))
    study = [*write_cohort(table, genotypes), "--snps", "v1", "--haplotype", "A", "--covar-name", "group"]
    got, plain = survscan.table("haplo", *study, "--interaction", "group"), survscan.table("haplo", *study)
    assert list(got.STATUS) == ["OK", "COLLINEAR", "OK", "OK"]
    pd.testing.assert_frame_equal(got.drop(index=1).reset_index(drop=True), plain, rtol=1e-5, check_dtype=False)
    # Now there is no carrier at 0, where the main term would be the effect.
    write_cohort(table.assign(group=1 - table.group), genotypes)
    flipped = survscan.table("haplo", *study, "--interaction", "group")
    assert list(flipped.STATUS) == ["COLLINEAR", "COLLINEAR", "OK", "OK"]
    assert flipped.P[3] == pytest.approx(plain.P[2], rel=1e-5)


@pytest.mark.parametrize("coding", ["additive", "dominant", "recessive", "genotypic"])
@pytest.mark.parametrize(("carriers", "statuses"), [(3, {"RARE"}), (6, {"FEW_EVENTS", "RARE"})])
def test_a_haplotype_that_few_lack_is_as_doubtful_as_one_that_few_have(survscan, coding, carriers, statuses):
    table, genotypes = cohort(300, sampled=1, missing=0)
    genotypes[:, 0] = table.index.isin(table.sort_values("event").index[np.linspace(0, 299, carriers).astype(int)])
    got = survscan.table("haplo", *write_cohort(table, genotypes), "--snps", "v1", "--coding", coding)
    assert set(got.HAPLOTYPE) == {"A", "G"}
    assert set(got.STATUS) <= statuses and (carriers == 3 or "FEW_EVENTS" in set(got.STATUS))


def test_cases_alone_are_not_enough(survscan):
    table, genotypes = cohort(600, sampled=1, missing=0)
    genotypes[table.event == 0, 1] = np.nan
    got = survscan.table("haplo", *write_cohort(table, genotypes), "--window", 1, "--haplotype", "A")
    assert list(got.STATUS) == ["OK", "OK", "FEW_EVENTS", "FEW_EVENTS"]
    study = write_cohort(table, genotypes[:, 1:])
    survscan.refuses(*study, "--snps", "v1", command="haplo", code=3, naming=["cohort.fam", "and 0 of"])


@pytest.mark.parametrize("sampled", [0.3, 1])
def test_warns_of_covariates_that_go_with_haplotypes(survscan, sampled):
    table, genotypes = cohort(2000, sampled=1, missing=0)
    table["ancestry"] = genotypes[:, 1] + np.random.default_rng(0).normal(size=2000)
    genotypes[(table.event == 0) & (table.index % 10 >= 10 * sampled)] = np.nan
    study = [*write_cohort(table, genotypes), *TWO, "--haplotype", "GA"]
    assert set(survscan.table("haplo", *study, "--covar-name", "x").STATUS) == {"OK"}
    assert "vary with" not in survscan.messages
    got = survscan.table("haplo", *study, "--covar-name", "x,ancestry")
    assert "haplotypes vary with ancestry (in 1 of the fits)." in survscan.messages
    assert set(got.STATUS) == {"OK" if sampled == 1 else "DEPENDENT"}


@pytest.mark.parametrize("families", ["fam", "pheno", "both"])
def test_the_ungenotyped_are_matched_and_chosen_like_others(survscan, families):
    table, genotypes = cohort()
    want = survscan.table("haplo", *write_cohort(table[:120], genotypes[:120], "fewer"), *TWO)
    fids, typed = np.array([f"f{i}" for i in table.index]), ~np.isnan(genotypes).all(axis=1)
    table = table if families == "fam" else table.assign(FID=fids)
    study = write_cohort(table, genotypes, **({} if families == "pheno" else {"fid": fids[typed]}))
    write_table("cohort.pheno", read_table("cohort.pheno")[::-1])
    Path("kept.txt").write_text("".join(f"p{i}\n" for i in range(120)))
    pd.testing.assert_frame_equal(survscan.table("haplo", *study, *TWO, "--keep", "kept.txt"), want, rtol=1e-5)


def test_parts_and_chromosomes_merge_into_the_whole(survscan):
    study = write_cohort(*cohort(300, XRCC1), chromosome=list("11122"))
    Path("sets.txt").write_text("a v1\na v2\nb v2\nb v3\nc v4\nc v5\n")
    scan = ["haplo", *study, "--sets", "sets.txt"]
    survscan.does(*scan, "--out", "whole")
    inflation = next(line for line in survscan.messages.splitlines() if "inflation" in line)
    for k in (1, 2):
        survscan.does(*scan, "--parallel", k, 2, "--threads", k, "--out", "part")
        survscan.does(*scan, "--chr", k, "--out", f"chr{k}")
    for pattern in ("part.haplo.?-of-2.tsv", "chr?.haplo.tsv"):
        survscan.does("merge", *Path().glob(pattern), "--out", "merged")
        assert inflation in survscan.messages
        for end in ("tsv", "variants.tsv"):
            assert Path(f"merged.haplo.{end}").read_bytes() == Path(f"whole.haplo.{end}").read_bytes()
    survscan.does(*scan, "--parallel", 2, 2, "--transform", "po", "--out", "part")
    survscan.refuses(*Path().glob("part.haplo.?-of-2.tsv"), command="merge", code=3, naming=["--transform"])


@pytest.mark.parametrize(
    ("options", "code", "naming"),
    [
        ("", 2, ["give one of --snps"]),
        ("--snps v1 --window 2", 2, ["give one of --snps"]),
        ("--window 31", 2, ["31 variants", "limit is 30"]),
        ("--snps v1,v1", 2, ["'v1' twice"]),
        ("--snps v1,v9", 3, ["cohort.bim", "'v9'"]),
        ("--snps v1,v2 --chr 1 --from-bp 2", 2, ["'v1'", "leaves out"]),
        ("--snps v1,v2 --haplotype GAG", 2, ["'GAG'", "2 variants"]),
        ("--snps v1,v2 --haplotype GT", 3, ["'T' for v2", "'G', 'A'"]),
        ("--snps v1,v2 --haplotype GA --reference G.", 2, ["must differ"]),
        ("--snps v1,v2 --haplotype GA --compare joint", 2, ["--haplotype", "--compare joint"]),
        ("--snps v1,v2 --transform log:-1", 2, ["boxcox:R"]),
        ("--snps v1,v2 --transform po --entry x", 2, ["--entry"]),
        ("--snps v1,v2 --ties efron", 2, ["--ties efron"]),
        ("--snps v1,v2 --covar-name global", 2, ["'global'", "Rename"]),
    ],
)
def test_refusals(survscan, options, code, naming):
    table, genotypes = cohort()
    study = write_cohort(table.assign(**{"global": table.x}), genotypes)
    survscan.refuses(*study, *options.split(), command="haplo", code=code, naming=naming)


@pytest.mark.parametrize("design", ["case-cohort", "nested-case-control"])
def test_simulated_designs_suit_haplo_and_weights_and_assoc_warns(survscan, design):
    options = ["--people", 20_000, "--variants", 6, "--causal", 1, "--censoring", 0.9, "--hazard-ratio", 3, "--rare", 0]
    survscan.does("simulate", *options, "--sampling", design, "--out", "study")
    truth, table = read_table("study.truth.tsv").iloc[0], read_table("study.pheno")
    typed = pd.read_csv("study.fam", sep=r"\s+", header=None)[1]
    assert set(typed) == set(table.IID[table.weight > 0]) > set(table.IID[table.event == 1])
    assert 5000 < len(typed) < 6200
    assert table.weight.sum() == pytest.approx(20_000, rel=0.08)

    study = ["--bfile", "study", "--pheno", "study.pheno", "--time", "time", "--event", "event"]
    study += ["--covar-name", "age,sex,site,PC1"]
    fit = survscan.table("haplo", *study, "--snps", truth.SNP, "--haplotype", truth.EFFECT_ALLELE).iloc[0]
    weighted = survscan.assoc(*study, "--test", "wald", "--weight", "weight").set_index("SNP").loc[truth.SNP]
    assert "case-cohort" not in survscan.messages
    naive = survscan.assoc(*study, "--test", "wald").set_index("SNP").loc[truth.SNP]
    assert "100% of the people in study.pheno with 'event' are genotyped" in survscan.messages
    assert max(abs(x.BETA - truth.BETA) / x.SE for x in (fit, weighted)) < 3 < (truth.BETA - naive.BETA) / naive.SE


def test_assoc_does_not_warn_if_the_genotyped_are_a_random_part(survscan):
    table, genotypes = cohort(2000, sampled=1, missing=0)
    genotypes[::2] = np.nan
    table["event"] = table.event.astype(str).where(table.index != 0, "unknown")
    survscan.assoc(*write_cohort(table, genotypes))
    assert "case-cohort" not in survscan.messages
