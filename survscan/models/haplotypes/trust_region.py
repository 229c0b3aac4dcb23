"""Maximising the likelihood by Louis's (1982) acceleration of EM: Newton's steps, in a region of trust.

The likelihood is not concave. It is flat where calls cannot tell haplotypes apart, or if one vanishes or lacks events.
"""

from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats
from survscan.models.haplotypes.haplotype_likelihood import Mixture, Point

_MOST_STEPS, _LONGEST, _SHORTEST = 400, 3.0, 1e-6
_FLAT = 1e-4  # information, for which a standard error is 100
_ALIASED = 1e-9  # information, for each event


@dataclass(frozen=True)
class Summit:
    point: Point
    free: Flags  # the parameters that were estimated, or that ρ's bound held
    idle: FloatMatrix  # a column for each direction in which the terms can move, and change nothing

    def aliased(self, rows: FloatMatrix) -> Flags:
        """Which of rows @ θ depend on the choice of the terms that were left out."""
        sizes = np.outer(np.linalg.norm(rows, axis=1), np.linalg.norm(self.idle, axis=0))
        return np.any(np.abs(rows @ self.idle) > 1e-5 * sizes, axis=1)

    def covariance(self, rows: FloatMatrix) -> tuple[FloatMatrix, Flags]:
        """Of rows @ θ; and which of them are finite."""
        free = self.free & np.append(np.ones(len(self.free) - 1, bool), self.point.theta[-1] > 0)
        values, vectors = np.linalg.eigh(self.point.profile.information[np.ix_(free, free)])
        roots = rows[:, free] @ vectors / np.sqrt(_floored(values))
        flat, firm = roots[:, values < _FLAT], roots[:, values >= _FLAT]
        return firm @ firm.T, (flat**2).sum(axis=1) < 0.01 * (firm**2).sum(axis=1)


def climb(mixture: Mixture, theta: Floats, log_jumps: Floats) -> Summit | None:
    """From a start with no haplotype effect. None if it does not converge."""
    with np.errstate(all="ignore"):
        point, radius = Point(mixture, theta, log_jumps), _LONGEST
        if not _is_finite(point):
            return None
        (free, idle), tolerance = _free(point), mixture.follow_up.sets.tolerance
        for _ in range(_MOST_STEPS):
            profile, step = point.profile, _bounded_step(point, free, radius)
            gain = profile.gain + abs(profile.score @ step)
            own = profile.own * min(1, radius / np.abs(profile.own).max(initial=_SHORTEST))
            trial = Point(mixture, point.theta + step, point.log_jumps + own - profile.response @ step)
            climbed = trial.value > point.value - 1e-13 * abs(point.value) and _is_finite(trial)
            if gain < tolerance and profile.exact:
                return Summit(trial if climbed else point, free, idle)
            if climbed:
                point, radius = trial, min(2 * radius, _LONGEST)
            elif (radius := max(np.abs(step).max(), np.abs(own).max()) / 4) < _SHORTEST:
                return Summit(point, free, idle) if gain < 1000 * tolerance and profile.exact else None
    return None


def _is_finite(point: Point) -> bool:
    return bool(np.isfinite(point.value) and np.isfinite(point.profile.information.sum() + point.profile.score.sum()))


def _free(point: Point) -> tuple[Flags, FloatMatrix]:
    """Not the commonest haplotype's frequency, nor a term that the ones before it explain."""
    mixture, free = point.mixture, np.ones(len(point.theta), bool)
    free[mixture.frequencies.start + point.frequency.argmax()] = False
    free[-1] = mixture.phased.rho_is_free and len(point.frequency) > 1
    left = point.profile.information[: mixture.terms.stop, : mixture.terms.stop].copy()
    directions = np.eye(len(free), len(left))
    for j in range(len(left)):
        if abs(left[j, j]) > _ALIASED * len(point.log_jumps):
            directions -= np.outer(directions[:, j], left[j] / left[j, j])
            left -= np.outer(left[j], left[j] / left[j, j])
        elif j >= mixture.terms.start:
            free[j] = False
    return free, directions[:, ~free[: len(left)]]


def _bounded_step(point: Point, free: Flags, radius: float) -> Floats:
    """If ρ would pass 0 it stops there, and the others allow for that."""
    score, information, step = point.profile.score, point.profile.information, np.zeros(len(free))
    step[free] = _step(score[free], information[np.ix_(free, free)], radius)
    if point.theta[-1] + step[-1] < 0:
        others, step[-1] = np.append(free[:-1], False), -point.theta[-1]
        step[others] = _step((score - information[-1] * step[-1])[others], information[np.ix_(others, others)], radius)
    return step


def _step(score: Floats, information: FloatMatrix, radius: float) -> Floats:
    """Levenberg and Marquardt's, which shortens the flattest directions first. It leaves a saddle point too."""
    values, vectors = np.linalg.eigh(information)
    slopes, bends, damping = score @ vectors, _floored(values), 0.0
    slopes = np.where(values < -_FLAT, np.copysign(np.maximum(np.abs(slopes), bends / 10), slopes), slopes)
    while np.abs(step := vectors @ (slopes / (bends + damping))).max(initial=0) > radius:
        damping = max(2 * damping, bends.min())
    return step


def _floored(values: Floats) -> Floats:
    return np.abs(values) + 1e-14 * np.abs(values).max(initial=100)
