"""Which models, tests and options cannot go together, and why.

A feature is one thing that a run asks for, spelled as its message will show it, such as "--test wald". A run is refused
if it has both features of any pair in a conflict. A test checks the manual's table against `CONFLICTS`.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import product

from survscan.errors import UsageError

COX = "--model cox"
PO = "--model po"
COPULA = "--model copula"
MODELS = (COX, PO, COPULA)  # those of times to an event
RANK = "--model rank"

SCORE = "--test score"
WALD = "--test wald"
LRT = "--test lrt"
FIRTH = "--test firth"
ROBUST = "--test robust"
COX_SNELL = "--test cox-snell"
TESTS = (SCORE, WALD, LRT, FIRTH, ROBUST, COX_SNELL)

# The features of the null model and its data.
ENTRY = "--entry"
EFRON = "--ties efron"
KINSHIP = "--kinship"
CLUSTER = "--cluster"
WEIGHT = "--weight"
COMPETING = "competing risks"

# The features of the test and its table.
SADDLEPOINT = "--tail saddlepoint"
GENOTYPIC = "--coding genotypic"
DROP_MISSING = "--missing drop"
INTERACTION = "--interaction"
PH_CHECK = "--ph-check"
REFIT = "--refit-below"
MIN_EVENTS = "--min-events"
CI = "--ci"
BY_EVENT = "--by-event"
PERMUTE = "survscan permute"


@dataclass(frozen=True)
class OptionConflict:
    """None of the `features` can go with any of those that they are `incompatible_with`. `reason` ends the message."""

    features: tuple[str, ...]
    incompatible_with: tuple[str, ...]
    reason: str

    def pairs(self) -> Iterator[tuple[str, str]]:
        return product(self.features, self.incompatible_with)


# The conflicts of the models of times to an event. Of several that apply, the first is reported.
CONFLICTS = (
    OptionConflict(
        (COPULA,),
        (WALD, LRT, FIRTH, ROBUST, COX_SNELL, DROP_MISSING, INTERACTION),
        "the copula has only the score test from its one fit to whole families. Use --model cox",
    ),
    OptionConflict(
        (COPULA, KINSHIP),
        (ROBUST, CLUSTER, WEIGHT),
        "a sandwich variance allows for relatives by --cluster, in place of a kinship",
    ),
    OptionConflict(
        (KINSHIP,),
        (COX_SNELL,),
        "the kinship's factor holds only for the tests of the model's own likelihood. Use --cluster with --test robust",
    ),
    OptionConflict(
        (PO,),
        (ENTRY,),
        "a person's odds depend on the events before anyone was followed. Use --model cox, or time since entry with "
        "the entry as a covariate",
    ),
    OptionConflict((PO,), (EFRON,), "tied events share one jump of the odds, as with --ties breslow"),
    OptionConflict((PO,), (WEIGHT,), "the baseline odds are fitted without weights. Use --model cox"),
    OptionConflict(
        (PO,), (COX_SNELL, PH_CHECK), "Cox-Snell residuals and the test of proportional hazards need --model cox"
    ),
    OptionConflict(
        (CLUSTER, WEIGHT),
        (LRT, FIRTH, COX_SNELL, SADDLEPOINT),
        "only a sandwich variance holds for clusters and weights. Use --test score, robust or wald",
    ),
    OptionConflict((WEIGHT,), (PH_CHECK,), "the test of proportional hazards takes people to be of equal weight"),
    OptionConflict(
        (WALD, LRT, FIRTH, ROBUST, COX_SNELL), (SADDLEPOINT,), "the saddlepoint is the tail of --test score"
    ),
    OptionConflict((WALD, LRT, FIRTH), (REFIT,), "these tests fit every variant in full"),
    OptionConflict(
        (SCORE, WALD, LRT, FIRTH),
        (MIN_EVENTS,),
        "only the Cox-Snell test and the sandwich variance, as of --cluster or --weight, count events",
    ),
    OptionConflict(
        (COX_SNELL,),
        (COMPETING,),
        "Cox-Snell residuals are not defined for a cause-specific hazard (Mendolia et al. 2014). Use another test",
    ),
    OptionConflict(
        (COX_SNELL,), (INTERACTION,), "Cox-Snell residuals come from a fit without the variant's main effect"
    ),
    OptionConflict((GENOTYPIC,), (INTERACTION,), "an interaction is the product with one coded column"),
)

# The further conflicts of `permute`.
PERMUTE_CONFLICTS = (
    OptionConflict((PERMUTE,), (RANK,), "it resamples the tests of times to an event"),
    OptionConflict(
        (PERMUTE,),
        (COPULA, KINSHIP),
        "relatives are not exchangeable. Use --test lin --cluster COL, with a column of families such as FID",
    ),
    OptionConflict(
        (COX_SNELL, SCORE, WALD),
        (CLUSTER,),
        "relatives, or people in any other clusters, are not exchangeable. Use --test lin --cluster COL",
    ),
    OptionConflict(
        (COX_SNELL, SCORE, WALD), (WEIGHT,), "people of unequal weight are not exchangeable. Use --test lin"
    ),
    OptionConflict((PERMUTE,), (INTERACTION,), "a permutation would remove the variant's main effect too"),
    OptionConflict((PERMUTE,), (SADDLEPOINT,), "observed and resampled statistics both take the normal tail"),
    OptionConflict((SCORE, WALD), (MIN_EVENTS,), "these tests count events only under --coding genotypic"),
)

# The conflicts of the rank test, whose outcome is a trait.
RANK_CONFLICTS = (
    OptionConflict(
        (RANK,),
        (WALD, LRT, FIRTH, ROBUST, COX_SNELL, DROP_MISSING, INTERACTION, REFIT),
        "the rank test has only the score test from its one fit",
    ),
    OptionConflict((RANK,), (CI, BY_EVENT, PH_CHECK, MIN_EVENTS), "a trait has no events and no hazard ratio"),
)


def refuse_conflicts(
    requested: Collection[str], conflicts: tuple[OptionConflict, ...] = RANK_CONFLICTS + CONFLICTS
) -> None:
    """Raise a UsageError for the first conflict among the requested features, if there is one."""
    for conflict in conflicts:
        for one, other in conflict.pairs():
            if one in requested and other in requested:
                raise UsageError(
                    f"{feature_in_words(one)} cannot go with {feature_in_words(other)}: {conflict.reason}."
                )


def feature_in_words(feature: str) -> str:
    """The feature as a message names it. Weights may have come from either of two options."""
    return f"{WEIGHT} or --incidence" if feature == WEIGHT else feature
