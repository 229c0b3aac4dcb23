"""The power comparison of Tzeng, Lu and Hsu (2014): the scenarios of their Table 2, for their Figures 3 and 4."""

from itertools import product

import numpy as np

from survscan.choices import Coding
from tests.verify.simreg_design import CAUSAL, CELL_NAMES, CELLS, SIZE, analyse, draw_genes, draw_outcomes
from tests.verify.tools import mean_and_error, table, with_error

TITLE = "Power of SimReg and its comparators"
REPLICATES = 200
METHODS = ["minP", "Global", "SimReg-PH", "SimReg-PO"]
EFFECTS = [  # of R, U and C; then the same under the recessive coding
    ((1.5, 0, 0), (4, 0, 0)),
    ((0, 1, 0), (0, 3, 0)),
    ((0, 0, 0.3), (0, 0, 0.3)),
    ((0.6, 0.6, 0), (4, 4, 0)),
    ((0.6, 0.4, 0), (2.5, 2, 0)),
    ((0.3, 0, 0.3), (0.3, 0, 0.3)),
    ((0.6, 0, 0.2), (2.5, 0, 0.2)),
    ((0, 0.3, 0.3), (0, 0.3, 0.3)),
    ((0, 0.4, 0.2), (0, 2, 0.2)),
    ((0.3, 0.3, 0.3), (0.3, 0.3, 0.3)),
    ((0.6, 0.4, 0.2), (2.5, 2, 0.2)),
]
KEPT_CELL = 1  # the one that is also run with the causal variants in the gene


def one_cell(truth, scenario, number, keep_causal):
    """Whether each method rejects at 0.05, in each replicate."""
    rng, cell = np.random.default_rng([6, truth == "po", scenario, number]), CELLS[number]
    effects, rejected = np.array(EFFECTS[scenario][cell[0] == Coding.RECESSIVE]), []
    for _ in range(REPLICATES):
        gene = draw_genes(rng, cell, 1)
        outcomes = draw_outcomes(rng, cell, truth, effects @ np.take(cell[0].values_by_copies, gene[: len(CAUSAL)]))
        gene = gene if keep_causal else np.delete(gene, np.flatnonzero(effects), axis=0)
        p = analyse(outcomes, gene, len(gene), cell, ["flat", "PH", "PO"], "")
        rejected.append([p[method][0] < 0.05 for method in METHODS])
    return 100 * np.array(rejected)


def simulate(pool):
    scenarios, truths = range(len(EFFECTS)), ("cox", "po")
    jobs = [*product(truths, scenarios, range(len(CELLS)), [False]), *product(truths, scenarios, [KEPT_CELL], [True])]
    return dict(zip(jobs, pool.starmap(one_cell, jobs, 1), strict=True))


def by_scenario(results, truth):
    rows = []
    for scenario, (effects, _) in enumerate(EFFECTS):
        runs = [*((number, False) for number in range(len(CELLS))), (KEPT_CELL, True)]
        cells = ("/".join(f"{x:.0f}" for x in results[truth, scenario, *run].mean(axis=0)) for run in runs)
        rows.append([f"{scenario + 1} ({''.join(np.array(list(CAUSAL))[np.flatnonzero(effects)])})", *cells])
    return table(["Scenario", *CELL_NAMES, f"{CELL_NAMES[KEPT_CELL]}, causal kept"], rows)


def difference(results, truth, first, second, scenarios=range(11), cells=range(9), kept=False):
    """In points of power, on the same replicates."""
    runs = np.vstack([results[truth, scenario, number, kept] for scenario in scenarios for number in cells])
    return with_error(*mean_and_error(runs[:, METHODS.index(first)] - runs[:, METHODS.index(second)]))


def report(results):
    simreg, single, others = "SimReg-PH", (0, 4, 10), (1, 2, 3, 5, 6, 7, 8, 9)
    claims = [
        (
            "minP leads in scenarios 1, 5 and 11 (additive)",
            "minP less SimReg-PH",
            ("cox", "minP", simreg, single, range(3)),
        ),
        ("", "the same, causal kept", ("cox", "minP", simreg, single, [KEPT_CELL], True)),
        (
            "SimReg-PH is as good or better in the others",
            "SimReg-PH less minP",
            ("cox", simreg, "minP", others, range(6)),
        ),
        ("Global is mostly the weakest", "SimReg-PH less Global", ("cox", simreg, "Global")),
        (
            "Under proportional odds, SimReg-PO gains at 15% and 40% censoring",
            "SimReg-PO less SimReg-PH",
            ("po", "SimReg-PO", simreg, range(11), (0, 1, 3, 4, 6, 7)),
        ),
        ("... and less at 90%", "the same", ("po", "SimReg-PO", simreg, range(11), (2, 5, 8))),
    ]
    rows = [[claim, measure, difference(results, *how)] for claim, measure, how in claims]
    return f"""
The same design, with the paper's eleven scenarios. The causal variants are left out of the {SIZE} that are tested,
as there. Each cell is the power at 0.05, in percent, of {"/".join(METHODS)}.
It has {REPLICATES} replicates, so its error is at most {50 / REPLICATES**0.5:.1f}. KM has the statistic of SimReg-PH,
and is not run. minP does not hold its size under the recessive coding.

Outcomes from proportional hazards (the paper's Figure 3):

{by_scenario(results, "cox")}

Outcomes from proportional odds (Figure 4):

{by_scenario(results, "po")}

The paper gives its power only as pictures, so here are its conclusions beside our mean differences in power:

{table(["The paper", "Measure", "Points of power"], rows)}

Two of its conclusions do not hold here. With the r² that the paper reports, nothing tags R or U once they are left
out, so no method has power for them, and minP leads only when they are kept in. Our global test is not the weakest:
`globaltest` rejects about half as often as it should, and equal weights suit the common variant C, which gives most of
the signal. Under proportional odds, part of the power of minP and the global test is their excess size in Table 4.
"""
