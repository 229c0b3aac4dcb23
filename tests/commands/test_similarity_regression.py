"""What the manual says of the methods of Tzeng, Lu and Hsu (2014), against twins that follow the paper's words."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests import twin
from tests.studies import write_study

PEOPLE = 120
IBS = ["--covar-name", "x", "--kernel", "ibs", "--tail", "normal", "--window", 100]
ROBUST = ["--variance", "robust"]
MANUAL = Path(__file__).parents[2] / "docs" / "genotypes.md"


class Outcomes:
    """Times that depend on a covariate and on `effect`, with the null Cox fit by the twin."""

    def __init__(self, rng, effect):
        x = rng.normal(size=PEOPLE).round(2)
        # The fit lacks the square, so the robust covariance is not the model's.
        onset = rng.exponential(np.exp(-x - x**2 - effect))
        end = rng.uniform(0, 2, PEOPLE)
        time = np.minimum(onset, end)
        event = onset <= end
        self.columns = {"time": time, "event": 1 * event, "x": x}
        self.residuals = event - twin.null_fit(x[:, None], time, event)[1]
        # Row i is person i's efficient score, as a linear function of a column of genotypes.
        self.efficient_scores = twin.efficient_scores(np.eye(PEOPLE), x[:, None], time, event)


def shared_alleles(counts):
    """The n × n IBS matrix of one marker, from each person's count of each allele (section 3.1)."""
    differences = np.abs(counts[:, None] - counts)
    same = (differences == 0).all(axis=2)
    one_shared = ((differences == 1).sum(axis=2) == 2) & (differences <= 1).all(axis=2)
    return 2 * same + one_shared


def test_perturbing_peoples_scores_gives_the_p_of_the_mixture(survscan):
    """The kernel machine's resampling (section 4), which takes no eigenvalues."""
    rng = np.random.default_rng(1)
    genotypes = rng.binomial(2, [0.1, 0.2, 0.3, 0.35, 0.4], (PEOPLE, 5))
    outcomes = Outcomes(rng, 0.4 * genotypes[:, 2])
    kernel = sum(shared_alleles(np.column_stack([g, 2 - g])) * (g.mean() / 2) ** -0.75 for g in genotypes.T)
    draws = 100_000
    perturbed = rng.normal(size=(draws, PEOPLE)) @ outcomes.efficient_scores
    observed = outcomes.residuals @ kernel @ outcomes.residuals
    p = np.mean(np.sum(perturbed @ kernel * perturbed, axis=1) > observed)
    error = np.sqrt(p * (1 - p) / draws)

    options = [*write_study(genotypes, **outcomes.columns), *IBS, "--weights", "power:-0.75"]
    assert survscan.sets(*options, *ROBUST).P[0] == pytest.approx(p, abs=4 * error)
    resampled = survscan.sets(*options, *ROBUST, "--pvalue", "resample", "--resamples", draws)
    assert resampled.P[0] == pytest.approx(p, abs=4 * np.sqrt(2) * error)
    assert survscan.sets(*options, "--variance", "model").P[0] != pytest.approx(p, abs=8 * error)


def write_markers(markers):
    """Each marker is a pair of allele numbers for each person."""
    fixed = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    lines = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="Depth">',
        "\t".join([*fixed, *(f"p{i}" for i in range(PEOPLE))]),
    ]
    for m, pairs in enumerate(markers):
        alt = ",".join("A" + "C" * repeats for repeats in range(1, pairs.max() + 1))
        calls = (f"{first}/{second}:30" for first, second in pairs)
        lines.append("\t".join(["1", str(100 + m), f"m{m}", "A", alt, ".", ".", ".", "GT:DP", *calls]))
    Path("gene.vcf").write_text("\n".join(lines) + "\n")


def test_the_manuals_recipe_gives_the_ibs_of_markers_with_several_alleles(survscan):
    rng = np.random.default_rng(2)
    frequencies = [[0.7, 0.3], [0.6, 0.3, 0.1], [0.1, 0.6, 0.2, 0.1], [1 / 12] * 12]
    weights = [1, 2.5, 0.7, 3]
    markers = [rng.choice(len(q), (PEOPLE, 2), p=q) for q in frequencies]
    counts = [(pairs[..., None] == np.arange(pairs.max() + 1)).sum(axis=1) for pairs in markers]
    outcomes = Outcomes(rng, 0.5 * counts[1][:, 2])
    kernel = sum(weight * shared_alleles(marker) for weight, marker in zip(weights, counts, strict=True))
    q = outcomes.residuals @ kernel @ outcomes.residuals
    scores = outcomes.efficient_scores
    p = twin.mixture_tail(q, np.linalg.eigvalsh(scores @ kernel @ scores.T))

    write_markers(markers)
    Path("markers.txt").write_text("SNP WEIGHT\n" + "".join(f"m{m} {w}\n" for m, w in enumerate(weights)))
    recipe = re.search(r"## IBS with several alleles.*?```bash\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    subprocess.run(["bash", "-euc", recipe], check=True)
    options = [*write_study(counts[0], **outcomes.columns)[2:], *IBS, *ROBUST]
    got = survscan.sets(*options, "--vcf", "alleles.vcf", "--weights", "alleles.txt")
    np.testing.assert_allclose([got.Q[0], got.P[0]], [q, p], rtol=1e-5)

    as_read = survscan.sets(*options, "--vcf", "gene.vcf", "--weights", "markers.txt")
    assert as_read.Q[0] != pytest.approx(q, rel=0.05)
