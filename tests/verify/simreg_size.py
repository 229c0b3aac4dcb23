"""Tables 3 and 4 of Tzeng, Lu and Hsu (2014)."""

from collections import defaultdict

import numpy as np

from tests.verify.simreg_design import CELL_NAMES, CELLS, SIZE, analyse, describe_gene, draw_genes, draw_outcomes
from tests.verify.tools import mean_and_error, shares_below, table, with_error

TITLE = "Size of SimReg and its comparators"
LEVELS, SCALES = np.array([0.05, 0.005, 0.0005]), [100, 1000, 10_000]
GENES = 500  # against each draw of the outcomes
DRAWS = {"cox": {"flat": 200, "resampled": 20, "PH": 200}, "po": {"flat": 10, "PH": 10, "PO": 10}}

TABLE_3 = [  # at each level, on its scale, in the order of CELLS
    {
        "minP": [4.89, 4.85, 4.44, 4.92, 4.84, 4.16, 7.63, 7.46, 7.25],
        "Global": [2.73, 2.71, 2.72, 3.01, 2.99, 2.96, 2.75, 2.74, 2.73],
        "KM": [5.07, 5.11, 4.73, 5.10, 5.17, 4.81, 5.12, 4.97, 4.78],
        "SimReg-PH": [5.11, 5.10, 4.79, 5.15, 5.11, 4.83, 5.21, 5.04, 5.01],
    },
    {
        "minP": [6.52, 6.22, 5.50, 6.13, 5.44, 4.39, 17.09, 17.62, 19.21],
        "Global": [2.82, 2.65, 2.67, 2.98, 2.74, 2.86, 2.61, 2.50, 2.59],
        "KM": [5.18, 4.86, 4.02, 5.26, 4.86, 4.28, 5.40, 5.54, 4.96],
        "SimReg-PH": [5.18, 4.91, 4.15, 5.22, 5.03, 4.38, 5.84, 5.20, 5.96],
    },
    {
        "minP": [8.6, 8.1, 6.8, 8.0, 7.0, 6.2, 48.4, 47.9, 60.3],
        "Global": [2.9, 3.9, 2.7, 4.0, 3.2, 2.4, 3.1, 2.9, 2.8],
        "KM": [5.8, 5.2, 2.8, 6.8, 5.8, 4.4, 8.4, 4.4, 6.6],
        "SimReg-PH": [7.1, 5.7, 2.7, 6.9, 5.4, 3.2, 8.0, 4.6, 8.1],
    },
]
TABLE_4 = {
    "minP": [5.84, 5.48, 4.44, 5.60, 4.92, 4.10, 7.98, 7.74, 7.40],
    "Global": [3.58, 3.20, 2.56, 3.52, 3.32, 2.66, 3.42, 3.12, 2.50],
    "SimReg-PH": [4.88, 4.96, 4.64, 4.92, 5.04, 4.78, 5.26, 5.18, 4.80],
    "SimReg-PO": [4.46, 4.86, 4.68, 4.52, 4.96, 5.08, 5.44, 4.92, 4.90],
}


def one_draw(truth, number, draw, recipes):
    rng, cell = np.random.default_rng([5, truth == "po", number, draw]), CELLS[number]
    genes = draw_genes(rng, cell, GENES)
    outcomes = draw_outcomes(rng, cell, truth, np.zeros(genes.shape[1]))
    found = analyse(outcomes, genes, SIZE, cell, recipes, f"{number} {draw}")
    return {"censored": 1 - outcomes[1].mean()} | {method: shares_below(p, LEVELS) for method, p in found.items()}


def simulate(pool):
    results = {truth: defaultdict(list) for truth in DRAWS}
    for truth, draws in DRAWS.items():
        for number in range(len(CELLS)):
            jobs = [
                (truth, number, draw, [recipe for recipe, count in draws.items() if draw < count])
                for draw in range(max(draws.values()))
            ]
            found = pool.starmap(one_draw, jobs, 1)
            for method in found[0]:
                results[truth][method].append(mean_and_error([one[method] for one in found if method in one]))
    return results


def compared(ours, theirs, k):
    rows = []
    for method, published in theirs.items():
        rows.append([f"{method}, paper", *(f"{x:.{2 - k // 2}f}" for x in published)])
        for name in (name for name in (method, f"{method}, resampled") if name in ours):
            rows.append([name, *(with_error(mean[k] * SCALES[k], error[k] * SCALES[k]) for mean, error in ours[name])])
    return table([f"Below {LEVELS[k]:g}, in {SCALES[k]:,}", *CELL_NAMES], rows)


def report(results):
    runs = {name: f"{draws * GENES:,}" for name, draws in DRAWS["cox"].items()}
    censored = ", ".join(f"{mean:.0%}" for mean, _ in results["cox"]["censored"][:3])
    third = "\n\n".join(compared(results["cox"], theirs, k) for k, theirs in enumerate(TABLE_3))
    return f"""
This is the design of Tzeng, Lu and Hsu (2014), with the [recipes](commands.md#recipes) of the manual and
`--tail normal`, which gives the methods as published. The next section has the default tail. Their genotypes
are not public, so ours are 15 made-up variants in 969 people. The frequency and mean r² of the three causal ones are
{describe_gene()}. The paper has 0.036 and 0.002; 0.132 and 0.003; 0.419 and 0.216.

Columns are the coding and the paper's label for the censoring. Its censoring times left {censored} censored here.
There are 500 people, or 1,000 under the recessive coding or 90% censoring. Every figure should be 5. A cell has
{runs["PH"]} replicates, or {runs["resampled"]} where P is resampled.

"SimReg-PH" has the exact tail of the mixture of chi-squares, and "SimReg-PH, resampled" draws from that mixture, as the
paper's SimReg does. The kernel machine (KM) is not run here. Its P has
[the same distribution](commands.md#recipes) as the resampled one, so that is the row to set beside the paper's KM.

Table 3, with outcomes from proportional hazards:

{third}

Table 4, with outcomes from proportional odds and {DRAWS["po"]["PO"] * GENES:,} replicates:

{compared(results["po"], TABLE_4, 0)}

SimReg holds its size under both models, and is a little more conservative than in the paper. The comparators differ:

- Our minP takes score tests where the paper takes Wald tests. With the normal tail, the one to three homozygotes of the
  rarest variants make it far more liberal under the recessive coding. The default saddlepoint mends that.
- Our global test uses the model's variance. It holds its size under proportional hazards, where `globaltest` is
  conservative. Under proportional odds the Cox model is wrong, and both it and minP are liberal, while the robust
  variance of SimReg-PH is not.
"""
