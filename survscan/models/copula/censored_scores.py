"""Normal scores that are known only to lie between bounds, and their completion from relatives' outcomes.

With μ a person's cumulative hazard under the Cox fit, their normal score q is the deviate whose upper tail is e^−μ.
Censoring gives only a lower bound for it, and a tied event a range. Both count as censored here. In a family, scores
have the correlation Γ = h²Φ + (1 − h²)I. To complete a score is to replace it by its mean given the family's data.

`ExpectationPropagation` (Minka 2001) does that by default. Each pair of bounds on q is replaced by a noisy
pseudo-observation of q. With that observation's precision τ, a person's weight is w = τ/(1 + τ), which is 1 for a known
score. With S = diag(√w) and N = Γ − I, the observations' precision matrix is

    A = (Γ + diag(1/τ))⁻¹ = S (I + SNS)⁻¹ S

and the second form holds for any w from 0 to 1. All people are updated at once, so the work is matrix inverses.

`impute_censored_scores` takes the mean of random draws instead (Leclerc 2016, section 3.2.4).

A stack is all the families of one size. Its arrays are (families, size) or (families, size, size).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import FloatArray, Floats, Integers
from survscan.errors import FitError
from survscan.models.cox.cox_model import CumulativeHazardRanges
from survscan.models.family_blocks import BlockDiagonal, join_blocks
from survscan.stats.normal_tails import normal_log_density, upper_deviates, upper_log_tails

_MIN_HAZARD = 1e-200  # of people censored before the first event: a bound of −30
_NO_UPPER_BOUND = 1000.0  # a score that stands for infinity
_MIN_RANGE = 0.02  # a narrower range of scores has too little variance to matter, and too few digits to give it

_PROPAGATION_TOLERANCE = 1e-8  # the change in every pseudo-observation below which it has converged
_MAX_PROPAGATION_SWEEPS = 2000
_MIN_DAMPING = 0.02  # the least share of an update that is taken
_MIN_WEIGHT = 1e-12  # of a pseudo-observation, since the updates divide by it

_DRAWS_AT_ONCE = 1 << 21  # people times chains, which bounds the memory of imputation
_MIN_GIBBS_SWEEPS = 10
_MAX_GIBBS_SWEEPS = 500


@dataclass(frozen=True)
class ScoreBounds:
    """What a Cox fit says of each person's normal score. All fields are (people,).

    The score is between `low` and `high`. They are equal for an event, unless it shares its time with others.
    """

    low: Floats
    high: Floats
    slope: Floats  # ∂q/∂η, the score's derivative by the linear predictor

    @classmethod
    def from_hazards(cls, hazards: CumulativeHazardRanges, order: Integers) -> Self:
        """The bounds of the people in this `order`. A score has the upper tail e^−μ."""

        def normal_scores(hazard: Floats) -> Floats:
            return upper_deviates(-hazard[order].clip(min=_MIN_HAZARD)).clip(max=_NO_UPPER_BOUND)

        low = normal_scores(hazards.least)
        middle = normal_scores(hazards.expected)
        high = normal_scores(hazards.greatest)
        expected_hazard = hazards.expected[order].clip(min=_MIN_HAZARD)
        narrow = high - low < _MIN_RANGE
        return cls(
            low=np.where(narrow, middle, low),
            high=np.where(narrow, middle, high),
            slope=expected_hazard * np.exp(-expected_hazard - normal_log_density(middle)),
        )


class _TruncatedMoments(NamedTuple):
    mean: FloatArray
    variance_lost: FloatArray  # 1 less the variance


class _TruncatedNormal:
    """Standard normal variables between bounds. Ranges below 0 are mirrored, to keep the digits of their tails."""

    def __init__(self, low: FloatArray, high: FloatArray) -> None:
        mirrored = low + high < 0
        self._sign = np.where(mirrored, -1.0, 1.0)
        self._low = np.where(mirrored, -high, low)
        self._high = np.where(mirrored, -low, high)
        self._log_tail = upper_log_tails(self._low)
        self._share_of_tail = -np.expm1(upper_log_tails(self._high) - self._log_tail)
        self.log_probability = self._log_tail + np.log(self._share_of_tail)  # of lying between the bounds

    def moments(self) -> _TruncatedMoments:
        density_at_low = np.exp(normal_log_density(self._low) - self.log_probability)
        density_at_high = np.exp(normal_log_density(self._high) - self.log_probability)
        mean = density_at_low - density_at_high
        variance_lost = mean**2 - self._low * density_at_low + self._high * density_at_high
        return _TruncatedMoments(self._sign * mean, variance_lost.clip(1e-200, 1))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """One value of each variable, by inverting its distribution function."""
        uniform = rng.random(self._share_of_tail.shape)
        return self._sign * upper_deviates(self._log_tail + np.log1p(-self._share_of_tail * uniform))


class _PseudoObservations(NamedTuple):
    """For each censored score, the noisy observation that stands in for its bounds."""

    weight: FloatArray  # w
    value: FloatArray
    log_probability: FloatArray  # of the bounds themselves


def _match_moments(low: FloatArray, high: FloatArray, mean: FloatArray, variance: FloatArray) -> _PseudoObservations:
    """The observations that give N(mean, variance) variables the mean and variance that they have between bounds."""
    standard_deviation = np.sqrt(variance)
    truncated = _TruncatedNormal((low - mean) / standard_deviation, (high - mean) / standard_deviation)
    shift, variance_lost = truncated.moments()
    return _PseudoObservations(
        weight=np.maximum(variance_lost / (variance * (1 - variance_lost) + variance_lost), _MIN_WEIGHT),
        value=mean + standard_deviation * shift / variance_lost,
        log_probability=truncated.log_probability,
    )


@dataclass(frozen=True)
class CompletedStack:
    """The completed scores of one stack of families, at one heritability."""

    scores: FloatArray  # (families, size): E[q | data]
    residuals: FloatArray  # (families, size): Γ⁻¹ scores
    information: FloatArray  # (families, size, size): A, the observed information about the scores' means
    log_likelihood: float  # of the known scores and the bounds (Leclerc 2016, appendix E)


class ExpectationPropagation:
    """Completes the scores of one stack of families.

    `correlation` is Φ, (families, size, size). `low` and `high`, (families, size), bound the scores. Each call of
    `complete` starts from the pseudo-observations that the last one ended with.
    """

    def __init__(self, correlation: FloatArray, low: FloatArray, high: FloatArray) -> None:
        self.off_diagonal = correlation - np.eye(correlation.shape[1])  # Φ − I
        self._censored = low < high
        self._low = low[self._censored]
        self._high = high[self._censored]
        # A known score is its own observation. A censored one starts as if the person had no relatives.
        self._weight = np.ones_like(low)
        self._observed = low.copy()
        unrelated = _match_moments(self._low, self._high, mean=np.zeros(1), variance=np.ones(1))
        self._weight[self._censored] = unrelated.weight
        self._observed[self._censored] = unrelated.value

    def complete(self, heritability: float) -> CompletedStack:
        """Update the pseudo-observations until they settle. Raises FitError if they do not."""
        shared = heritability * self.off_diagonal  # N
        censored = self._censored
        damping = 1.0
        previous_change = math.inf
        for _ in range(_MAX_PROPAGATION_SWEEPS):
            root_weight = np.sqrt(self._weight)  # the diagonal of S
            scaled_shared = shared * root_weight[:, :, None]  # SN
            system = scaled_shared * root_weight[:, None] + np.eye(root_weight.shape[1])  # I + SNS
            inverse = np.linalg.inv(system)
            residuals = root_weight * np.einsum("fij,fj->fi", inverse, root_weight * self._observed)
            scores = residuals + np.einsum("fij,fj->fi", shared, residuals)

            # The cavity distribution is that of a censored score given the relatives alone. This form of it has no
            # cancellation as a weight goes to 0.
            inverse_diagonal = inverse.diagonal(axis1=1, axis2=2)[censored]
            from_relatives = np.einsum("fij,fij->fj", scaled_shared, inverse)[censored]
            cavity_variance = 1 + from_relatives / (inverse_diagonal * root_weight[censored])
            cavity_mean = scores[censored] - cavity_variance * residuals[censored]
            matched = _match_moments(self._low, self._high, cavity_mean, cavity_variance)

            weight = self._weight[censored]
            observed = self._observed[censored]
            weight_change = matched.weight - weight
            weighted_value_change = matched.weight * matched.value - weight * observed
            change = max(np.abs(weight_change).max(initial=0), np.abs(weighted_value_change).max(initial=0))
            if change < _PROPAGATION_TOLERANCE:
                # The likelihood of the pseudo-observations, with each one's density swapped for its bounds' chance.
                standardised_squares = (observed - cavity_mean) ** 2 * weight * inverse_diagonal
                corrections = matched.log_probability + (standardised_squares - np.log(inverse_diagonal)) / 2
                return CompletedStack(
                    scores=scores,
                    residuals=residuals,
                    information=inverse * root_weight[:, :, None] * root_weight[:, None],
                    log_likelihood=float(corrections.sum() - self._normal_deviance(residuals, system) / 2),
                )

            # Close relatives who all move at once overshoot, so take less of the update if the change falls slowly.
            if change > 0.8 * previous_change * (1 + (1 - damping) / 4):
                damping = max(damping / 2, _MIN_DAMPING)
            previous_change = change
            self._weight[censored] = weight + damping * weight_change
            self._observed[censored] = (weight * observed + damping * weighted_value_change) / self._weight[censored]
        raise FitError(
            f"the censored scores in families of {shared.shape[1]} do not settle at the heritability "
            f"{heritability:.3g}. Look for duplicated people, or use --model cox."
        )

    def _normal_deviance(self, residuals: FloatArray, system: FloatArray) -> float:
        """−2 × the observations' normal log density, less the terms that cancel for the censored."""
        quadratic_form = np.vdot(self._observed, residuals)
        log_determinant = np.linalg.slogdet(system).logabsdet.sum()
        return quadratic_form + log_determinant + np.count_nonzero(~self._censored) * math.log(2 * math.pi)


def impute_censored_scores(
    precision: BlockDiagonal, low: Floats, high: Floats, start: Floats, draws: int, seed: int
) -> Floats:
    """Complete each censored score with the mean of `draws` draws from its family's truncated normal distribution.

    `precision` is Γ⁻¹. The bounds, `start` and the result are (people,), in the order of its blocks. Each draw is the
    end of its own Gibbs chain from `start`, which should be near the mean.
    """
    rng = np.random.default_rng(seed)
    means = []
    stacks = zip(precision.stacks, precision.split(low), precision.split(high), precision.split(start), strict=True)
    for stack, stack_low, stack_high, stack_start in stacks:
        sweeps = _sweeps_to_forget_start(stack)
        chains_at_once = max(1, _DRAWS_AT_ONCE // stack_low.size)
        sums = []
        for first in range(0, draws, chains_at_once):
            chains = min(chains_at_once, draws - first)
            sums.append(_run_gibbs_chains(rng, stack, stack_low, stack_high, stack_start, chains, sweeps).sum(axis=2))
        means.append(np.sum(sums, axis=0) / draws)
    return np.where(low < high, join_blocks(means), low)


def _sweeps_to_forget_start(precision: FloatArray) -> int:
    """The length of a Gibbs chain. It mixes at the rate of the least eigenvalue of the scaled precision matrix."""
    if precision.shape[1] == 1:
        return 1
    root_diagonal = np.sqrt(precision.diagonal(axis1=1, axis2=2))
    slowest_rate = np.linalg.eigvalsh(precision / root_diagonal[:, None] / root_diagonal[:, :, None]).min()
    return int(np.clip(3 / slowest_rate, _MIN_GIBBS_SWEEPS, _MAX_GIBBS_SWEEPS))


def _run_gibbs_chains(
    rng: np.random.Generator,
    precision: FloatArray,
    low: FloatArray,
    high: FloatArray,
    start: FloatArray,
    chains: int,
    sweeps: int,
) -> FloatArray:
    """The scores of one stack at the end of each chain, (families, size, chains)."""
    scores = start[:, :, None].repeat(chains, axis=2)
    for _ in range(sweeps):
        for member in np.flatnonzero((low < high).any(axis=0)):
            censored = low[:, member] < high[:, member]
            # This member's score given the others', in each family where it is censored.
            own_precision = precision[censored, member, member, None]
            mean = scores[censored, member] - (precision[:, member, None] @ scores)[censored, 0] / own_precision
            root_precision = np.sqrt(own_precision)
            standardised = _TruncatedNormal(
                (low[censored, member, None] - mean) * root_precision,
                (high[censored, member, None] - mean) * root_precision,
            )
            scores[censored, member] = mean + standardised.draw(rng) / root_precision
    return scores
