"""Counting the events behind a sandwich variance, which is far too small where they are few."""

import numpy as np

from survscan.arrays import Floats
from survscan.genotypes.calls import Sample
from survscan.genotypes.coded_columns import CALLED, Coding
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import Modifiers, Terms


class EventCells:
    """A cell is a genotype group, within a level of the interaction if that has levels."""

    def __init__(self, data: SurvivalData, sample: Sample, modifiers: Modifiers | None) -> None:
        levels = modifiers.levels if modifiers else None
        levels = np.zeros(sample.size, np.int64) if levels is None else levels
        weight = data.event * (1.0 if data.weight is None else data.weight / data.weight.max())
        self._by_level = [
            [sample.in_file_order((levels == level) * x) for x in (np.ones(sample.size), weight, weight**2)]
            for level in np.unique(levels)
        ]

    def fewest_events(self, terms: Terms) -> Floats:
        """In any cell that has people. Weighted events count by Kish's effective number."""
        calls = terms.calls
        coded = [Coding.DOMINANT.by_code(calls)] if terms.coding == Coding.ADDITIVE else [x.values for x in terms.coded]
        groups = [values == 1 for values in coded]
        members = np.array([*groups, ~np.any(groups, axis=0)]) & CALLED
        fewest = np.full(len(terms), np.inf)
        for level in self._by_level:
            people, events, squares = ((members * calls.group_sums(x)).sum(axis=2) for x in level)
            effective = np.round(events**2 / np.maximum(squares, 1e-300), 9)
            fewest = np.minimum(fewest, np.where(people > 0, effective, np.inf).min(axis=0))
        return fewest
