"""Where the resamples of `permute` hold their error rate, and where they do not."""

import numpy as np

from survscan.association.permutation.resampling import LIN_TEST
from survscan.choices import Coding
from tests.verify.familywise import ALPHA, passed, permute
from tests.verify.tools import Fit, mean_and_error, table

TITLE = "Where permutation holds"
TESTS = ("cox-snell", "score", "wald", LIN_TEST)
PEOPLE, VARIANTS, RESAMPLES, STUDIES = 400, 40, 39, 800
# The range of frequencies; their ratio in two groups, whose hazards differ 4.5-fold; whether the groups are strata and
# not a covariate; and the variants that have an effect.
DESIGNS = {
    "Common variants": ((0.1, 0.5), 1, False, 0),
    "... 10 of which have a hazard ratio of 1.6": ((0.1, 0.5), 1, False, 10),
    "... 3 times as frequent in the group at low risk": ((0.1, 0.3), 1 / 3, False, 0),
    "Rare variants": ((0.01, 0.05), 1, False, 0),
    "... 5 times as frequent in the group at high risk": ((0.02, 0.1), 5, False, 0),
    "... only in the group at high risk": ((0.01, 0.03), 1e9, False, 0),
    "... 5 times as frequent in the group at low risk": ((0.02, 0.1), 1 / 5, False, 0),
    "... the same, with the groups as `--strata`": ((0.02, 0.1), 1 / 5, True, 0),
}


def errors(name, number):
    (span, ratio, as_strata, causal), rng = DESIGNS[name], np.random.default_rng([6, list(DESIGNS).index(name), number])
    group, x = np.arange(PEOPLE) % 2, rng.normal(size=PEOPLE)
    genotypes = rng.binomial(2, rng.uniform(*span, (VARIANTS, 1)) * ratio**group / max(ratio, 1))
    onset = rng.exponential(np.exp(-1.5 * group - x / 2 - np.log(1.6) * genotypes[:causal].sum(axis=0)))
    end = 1 - rng.random(PEOPLE)
    end *= np.quantile(onset / end, 0.5)
    design = {"covariates": x, "stratum": group} if as_strata else {"covariates": np.column_stack([x, group])}
    fit = Fit("cox", np.minimum(onset, end), onset <= end, **design)
    found = (permute(fit, genotypes, test, number, RESAMPLES, Coding.ADDITIVE)[0] for test in TESTS)
    return [passed(p)[:, causal:].any(axis=1) for p in found]


def simulate(pool):
    return [mean_and_error(pool.starmap(errors, [(name, k) for k in range(STUDIES)]))[0] for name in DESIGNS]


def report(results):
    rows = ([name, *(f"{x[2]:.3f} ({x[0]:.3f})" for x in found)] for name, found in zip(DESIGNS, results, strict=True))
    return f"""
The table gives the chance that `P_STEPDOWN` is at most {ALPHA} for any variant with no effect, and Bonferroni's in
brackets. There are {PEOPLE} people with 50% events, {VARIANTS} independent variants under the additive coding, and
{RESAMPLES} resamples. Two groups, whose hazards differ 4.5-fold, are a covariate. Common variants have frequencies
from 10%, and rare ones of 1% to 6% over both groups. A row has {STUDIES:,} studies, so errors are about
{(ALPHA * (1 - ALPHA) / STUDIES) ** 0.5:.3f}.

{table(["Design", "`cox-snell`", "`score`", "`wald`", "`lin`"], rows)}
"""
