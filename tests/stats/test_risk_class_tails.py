import numpy as np
import pytest
from scipy import optimize, special, stats

from survscan.stats.empirical_tails import LikeRiskResiduals
from survscan.stats.saddlepoint import ScoreGroups


def deviate(residuals, classes, values, people, score, unexplained=1.0):
    """`values` and `people` have a row for each class."""
    groups = ScoreGroups(np.ravel(values)[None] * 1.0, np.ravel(people)[None] * 1.0, np.zeros((1, np.size(values))))
    return LikeRiskResiduals(residuals, classes).calibrated_z(
        np.array([score], float), np.array([unexplained]), groups
    )[0]


def slow_deviate(residuals, classes, values, people, score):
    """Barndorff-Nielsen's r*, with no bins and no table."""
    values = np.sign(score) * (values - np.average(values, weights=people))

    def cumulants(t):
        total = np.zeros(3)
        for k, level in np.ndindex(values.shape):
            terms = values[k, level] * (residuals[classes == k] - residuals[classes == k].mean())
            weights = special.softmax(t * terms)
            mean = weights @ terms
            own = special.logsumexp(t * terms) - np.log(len(terms)), mean, weights @ (terms - mean) ** 2
            total += people[k, level] * np.array(own)
        return total

    t = optimize.brentq(lambda t: cumulants(t)[1] - abs(score), 0, 50)
    value, _, curvature = cumulants(t)
    w = np.sqrt(2 * (t * abs(score) - value))
    return w + np.log(t * np.sqrt(curvature) / w) / w


@pytest.mark.parametrize(
    ("carriers", "score"), [((3, 2), 3.5), ((3, 2), -4), ((30, 0), 9), ((400, 500), 40), ((400, 500), -150)]
)
def test_against_the_cumulants_summed_person_by_person(carriers, score):
    rng, classes = np.random.default_rng(1), np.arange(2000) % 2
    hazard, limit = rng.exponential(size=2000), rng.random(2000) * np.where(classes, 1.9, 0.3)
    residuals = (hazard < limit) - np.minimum(hazard, limit)
    values = np.array([[0, 1, 2], [0, 1, 2]])
    people = np.array([[1000 - count - count // 3, count, count // 3] for count in carriers])
    study = residuals, classes, values, people, score
    assert deviate(*study) == pytest.approx(slow_deviate(*study), rel=1e-3)


@pytest.mark.parametrize("tail", [1e-3, 1e-7])
def test_early_events_of_five_carriers(tail):
    """With no censoring, their residuals add up to 5 less a gamma variable."""
    residuals = 1 - stats.expon.ppf((np.arange(1e5) + 0.5) / 1e5)
    z = deviate(residuals, np.zeros(100_000, int), [1, 0], [5, 99_995], 5 - stats.gamma.ppf(tail, 5))
    assert stats.norm.sf(z) == pytest.approx(tail, rel=0.25)


def test_an_outlier_is_dealt_once():
    """Half of the people are carriers, so it adds ± 20 to a normal score. Drawn again and again, it would add more."""
    residuals = np.append(-40, stats.norm.ppf((np.arange(9999) + 0.5) / 9999) / 2.5)
    spread = residuals[1:].std() * 50
    tail = (stats.norm.sf(180 / spread) + stats.norm.sf(220 / spread)) / 2
    z = deviate(residuals, np.zeros(10_000, int), [1, 0], [5000, 5000], 200)
    assert stats.norm.sf(z) == pytest.approx(tail, rel=0.2)


def test_rescaling_cannot_pass_the_greatest_possible_score():
    residuals = np.where(np.arange(10_000) < 2000, 0.8, -0.2)
    z = deviate(residuals, np.zeros(10_000, int), [1, 0], [6, 9994], 4.8 * 0.9994, unexplained=0.97)
    assert 0.2**6 / 3 < stats.norm.sf(z) < 1.1 * 0.2**6
