"""Maximising the haplotype likelihood by Louis's (1982) acceleration of EM: Newton's steps, in a trust region.

θ is the parameters as `HaplotypeMixture` lays them out, and its last one is the inbreeding coefficient ρ.

`stats.newton` cannot do this, because it needs an information matrix that is positive definite. This likelihood is a
mixture, and is not concave. It is flat where the calls cannot tell haplotypes apart, or if one vanishes or lacks
events. Also, ρ has a bound at 0, and the baseline has a jump for each event, which are too many for a dense matrix.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats
from survscan.models.haplotypes.haplotype_likelihood import HaplotypeMixture, MixtureEvaluation

_MAX_STEPS = 400
# The radius of the trust region is the most that any one parameter may change in a step.
_MAX_RADIUS = 3.0
_MIN_RADIUS = 1e-6
_STALLED_TOLERANCE_FACTOR = 1000  # a search that can find no better point may stop at this many times its tolerance
_FLAT_INFORMATION = 1e-4  # a direction with less counts as flat: its standard error is over 100
_MAX_FLAT_VARIANCE_RATIO = 0.01  # an estimate is finite if the flat directions add less than this to its variance
_ALIASED_INFORMATION_PER_EVENT = 1e-9  # a term that keeps less is explained by those before it
_MAX_ALIASED_COSINE = 1e-5  # a combination of θ that is further along an aliased direction is not identified


class CombinationCovariance(NamedTuple):
    """The covariance of some linear combinations of θ."""

    covariance: FloatMatrix  # (combinations, combinations), without the directions in which the likelihood is flat
    finite: Flags  # (combinations,): False where those directions matter, so that the estimate is infinite


@dataclass(frozen=True)
class HaplotypeFit:
    """The maximum of a haplotype likelihood."""

    maximum: MixtureEvaluation
    free: Flags  # (parameters,): those that were estimated, or that ρ's bound held
    aliased_directions: FloatMatrix  # (parameters, terms left out): the terms can move along these, and change nothing

    def is_aliased(self, combinations: FloatMatrix) -> Flags:
        """Which of combinations @ θ depend on the choice of the terms that were left out.

        `combinations` is (combinations, parameters).
        """
        lengths = np.outer(np.linalg.norm(combinations, axis=1), np.linalg.norm(self.aliased_directions, axis=0))
        return np.any(np.abs(combinations @ self.aliased_directions) > _MAX_ALIASED_COSINE * lengths, axis=1)

    def covariance(self, combinations: FloatMatrix) -> CombinationCovariance:
        """The covariance of combinations @ θ, from the observed information. ρ counts as known if it is at 0."""
        free = self.free.copy()
        free[-1] = free[-1] and self.maximum.rho > 0
        eigenvalues, eigenvectors = np.linalg.eigh(self.maximum.profile.information[np.ix_(free, free)])
        covariance_root = combinations[:, free] @ eigenvectors / np.sqrt(_positive_curvatures(eigenvalues))
        flat = covariance_root[:, eigenvalues < _FLAT_INFORMATION]
        curved = covariance_root[:, eigenvalues >= _FLAT_INFORMATION]
        finite = (flat**2).sum(axis=1) < _MAX_FLAT_VARIANCE_RATIO * (curved**2).sum(axis=1)
        return CombinationCovariance(curved @ curved.T, finite)


def maximise_mixture(mixture: HaplotypeMixture, theta: Floats, log_jumps: Floats) -> HaplotypeFit | None:
    """Maximise the likelihood over θ and the baseline together. Returns None if that does not converge.

    The start, `theta`, (parameters,), and `log_jumps`, (events,), should have no haplotype effect.
    """
    with np.errstate(all="ignore"):
        point = MixtureEvaluation(mixture, theta, log_jumps)
        if not _is_finite(point):
            return None
        free, aliased_directions = _identifiable_parameters(point)
        tolerance = mixture.follow_up.risk_sets.tolerance
        radius = _MAX_RADIUS
        for _ in range(_MAX_STEPS):
            profile = point.profile
            step = _step_within_bounds(point, free, radius)
            jump_step = profile.jump_step * min(1, radius / np.abs(profile.jump_step).max(initial=_MIN_RADIUS))
            trial = MixtureEvaluation(
                mixture, point.theta + step, point.log_jumps + jump_step - profile.jump_response @ step
            )
            rounding_error = 1e-13 * abs(point.log_likelihood)
            improved = trial.log_likelihood > point.log_likelihood - rounding_error and _is_finite(trial)

            promised_gain = profile.jump_gain + abs(profile.score @ step)
            if promised_gain < tolerance and profile.exact:
                return HaplotypeFit(trial if improved else point, free, aliased_directions)
            if improved:
                point = trial
                radius = min(2 * radius, _MAX_RADIUS)
                continue
            radius = max(np.abs(step).max(), np.abs(jump_step).max()) / 4
            if radius < _MIN_RADIUS:
                close_enough = promised_gain < _STALLED_TOLERANCE_FACTOR * tolerance and profile.exact
                return HaplotypeFit(point, free, aliased_directions) if close_enough else None
    return None


def _is_finite(point: MixtureEvaluation) -> bool:
    if not np.isfinite(point.log_likelihood):
        return False
    return bool(np.isfinite(point.profile.information.sum() + point.profile.score.sum()))


def _identifiable_parameters(point: MixtureEvaluation) -> tuple[Flags, FloatMatrix]:
    """The `free` and `aliased_directions` of a `HaplotypeFit`.

    The commonest haplotype's log frequency is held fixed, and so is a term that the ones before it explain.
    """
    mixture = point.mixture
    free = np.ones(len(point.theta), bool)
    free[mixture.frequencies.start + point.frequency.argmax()] = False
    free[-1] = mixture.phased.rho_is_free and len(point.frequency) > 1

    # Gaussian elimination leaves each coefficient the information that the earlier ones do not explain.
    coefficient_count = mixture.terms.stop
    unexplained = point.profile.information[:coefficient_count, :coefficient_count].copy()
    directions = np.eye(len(free), coefficient_count)
    for j in range(coefficient_count):
        if abs(unexplained[j, j]) > _ALIASED_INFORMATION_PER_EVENT * len(point.log_jumps):
            regression = unexplained[j] / unexplained[j, j]
            directions -= np.outer(directions[:, j], regression)
            unexplained -= np.outer(unexplained[j], regression)
        elif j >= mixture.terms.start:
            free[j] = False
    return free, directions[:, ~free[:coefficient_count]]


def _step_within_bounds(point: MixtureEvaluation, free: Flags, radius: float) -> Floats:
    """The step in θ, (parameters,). If ρ would pass 0 it stops there, and the others' step allows for that."""
    score = point.profile.score
    information = point.profile.information
    step = np.zeros(len(free))
    step[free] = _levenberg_marquardt_step(score[free], information[np.ix_(free, free)], radius)
    if point.rho + step[-1] < 0:
        step[-1] = -point.rho
        others = np.append(free[:-1], False)
        score_at_bound = score - information[-1] * step[-1]
        step[others] = _levenberg_marquardt_step(score_at_bound[others], information[np.ix_(others, others)], radius)
    return step


def _levenberg_marquardt_step(score: Floats, information: FloatMatrix, radius: float) -> Floats:
    """Newton's step, damped until it is within the radius. Damping shortens the flattest directions first."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    curvatures = _positive_curvatures(eigenvalues)
    slopes = score @ eigenvectors
    # At a saddle point the slope is 0. To leave it, move by at least a tenth along any direction that curves upwards.
    escape_slopes = np.copysign(np.maximum(np.abs(slopes), curvatures / 10), slopes)
    slopes = np.where(eigenvalues < -_FLAT_INFORMATION, escape_slopes, slopes)

    damping = 0.0
    step = eigenvectors @ (slopes / curvatures)
    while np.abs(step).max(initial=0) > radius:
        damping = max(2 * damping, curvatures.min())
        step = eigenvectors @ (slopes / (curvatures + damping))
    return step


def _positive_curvatures(eigenvalues: Floats) -> Floats:
    """The sizes of the information's eigenvalues, kept above rounding error."""
    return np.abs(eigenvalues) + 1e-14 * np.abs(eigenvalues).max(initial=100)
