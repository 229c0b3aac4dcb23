"""Which model works with which test and option. The refusals and the manual's table both come from `CONFLICTS`."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from survscan.errors import UsageError

MODELS = COX, PO, COPULA = "--model cox", "--model po", "--model copula"
TESTS = tuple(f"--test {name}" for name in ("score", "wald", "lrt", "firth", "robust", "cox-snell"))
SCORE, WALD, LRT, FIRTH, ROBUST, COX_SNELL = TESTS
SADDLEPOINT, GENOTYPIC, DROP = "--tail saddlepoint", "--coding genotypic", "--missing drop"
INTERACTION, PH_CHECK, REFIT = "--interaction", "--ph-check", "--refit-below"
ENTRY, EFRON, KINSHIP, CLUSTER, WEIGHT = "--entry", "--ties efron", "--kinship", "--cluster", "--weight"
MIN_EVENTS, COMPETING = "--min-events", "competing risks"
PERMUTE, RANK = "survscan permute", "--model rank"
CI, BY_EVENT = "--ci", "--by-event"


@dataclass(frozen=True)
class OptionConflict:
    these: tuple[str, ...]
    those: tuple[str, ...]
    reason: str

    def pairs(self) -> Iterator[tuple[str, str]]:
        return ((one, other) for one in self.these for other in self.those)


CONFLICTS = (
    OptionConflict(
        (COPULA,),
        (WALD, LRT, FIRTH, ROBUST, COX_SNELL, DROP, INTERACTION),
        "the copula has only the score test from its one fit to whole families. Use --model cox",
    ),
    OptionConflict(
        (COPULA, KINSHIP),
        (ROBUST, CLUSTER, WEIGHT),
        "a sandwich variance allows for relatives by --cluster, in place of a kinship",
    ),
    OptionConflict(
        (KINSHIP,),
        (COX_SNELL, INTERACTION),
        "the kinship's factor holds only for the likelihood of a main effect. Use --cluster with --test robust",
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

RANK_CONFLICTS = (
    OptionConflict(
        (RANK,),
        (WALD, LRT, FIRTH, ROBUST, COX_SNELL, DROP, INTERACTION, REFIT),
        "the rank test has only the score test from its one fit",
    ),
    OptionConflict((RANK,), (CI, BY_EVENT, PH_CHECK, MIN_EVENTS), "a trait has no events and no hazard ratio"),
)


def refuse_conflicts(
    asked: Collection[str], conflicts: tuple[OptionConflict, ...] = RANK_CONFLICTS + CONFLICTS
) -> None:
    for conflict in conflicts:
        for one, other in conflict.pairs():
            if one in asked and other in asked:
                raise UsageError(
                    f"{feature_in_words(one)} cannot go with {feature_in_words(other)}: {conflict.reason}."
                )


def feature_in_words(feature: str) -> str:
    return f"{WEIGHT} or --incidence" if feature == WEIGHT else feature
