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
class Conflict:
    these: tuple[str, ...]
    those: tuple[str, ...]
    reason: str

    def pairs(self) -> Iterator[tuple[str, str]]:
        return ((one, other) for one in self.these for other in self.those)


CONFLICTS = (
    Conflict(
        (COPULA,),
        (WALD, LRT, FIRTH, ROBUST, COX_SNELL, DROP, INTERACTION),
        "the copula has only the score test from its one fit to whole families. Use --model cox",
    ),
    Conflict(
        (COPULA, KINSHIP),
        (ROBUST, CLUSTER, WEIGHT),
        "a sandwich variance allows for relatives by --cluster, in place of a kinship",
    ),
    Conflict(
        (KINSHIP,),
        (COX_SNELL, INTERACTION),
        "the kinship's factor holds only for the likelihood of a main effect. Use --cluster with --test robust",
    ),
    Conflict(
        (PO,),
        (ENTRY,),
        "a person's odds depend on the events before anyone was followed. Use --model cox, or time since entry with "
        "the entry as a covariate",
    ),
    Conflict((PO,), (EFRON,), "tied events share one jump of the odds, as with --ties breslow"),
    Conflict((PO,), (WEIGHT,), "the baseline odds are fitted without weights. Use --model cox"),
    Conflict((PO,), (COX_SNELL, PH_CHECK), "Cox-Snell residuals and the test of proportional hazards need --model cox"),
    Conflict(
        (CLUSTER, WEIGHT),
        (LRT, FIRTH, COX_SNELL, SADDLEPOINT),
        "only a sandwich variance holds for clusters and weights. Use --test score, robust or wald",
    ),
    Conflict((WEIGHT,), (PH_CHECK,), "the test of proportional hazards takes people to be of equal weight"),
    Conflict((WALD, LRT, FIRTH, ROBUST, COX_SNELL), (SADDLEPOINT,), "the saddlepoint is the tail of --test score"),
    Conflict((WALD, LRT, FIRTH), (REFIT,), "these tests fit every variant in full"),
    Conflict(
        (SCORE, WALD, LRT, FIRTH),
        (MIN_EVENTS,),
        "only the Cox-Snell test and the sandwich variance, as of --cluster or --weight, count events",
    ),
    Conflict(
        (COX_SNELL,),
        (COMPETING,),
        "Cox-Snell residuals are not defined for a cause-specific hazard (Mendolia et al. 2014). Use another test",
    ),
    Conflict((COX_SNELL,), (INTERACTION,), "Cox-Snell residuals come from a fit without the variant's main effect"),
    Conflict((GENOTYPIC,), (INTERACTION,), "an interaction is the product with one coded column"),
)


PERMUTE_CONFLICTS = (
    Conflict((PERMUTE,), (RANK,), "it resamples the tests of times to an event"),
    Conflict(
        (PERMUTE,),
        (COPULA, KINSHIP),
        "relatives are not exchangeable. Use --test lin --cluster COL, with a column of families such as FID",
    ),
    Conflict(
        (COX_SNELL, SCORE, WALD),
        (CLUSTER,),
        "relatives, or people in any other clusters, are not exchangeable. Use --test lin --cluster COL",
    ),
    Conflict((COX_SNELL, SCORE, WALD), (WEIGHT,), "people of unequal weight are not exchangeable. Use --test lin"),
    Conflict((PERMUTE,), (INTERACTION,), "a permutation would remove the variant's main effect too"),
    Conflict((PERMUTE,), (SADDLEPOINT,), "observed and resampled statistics both take the normal tail"),
    Conflict((SCORE, WALD), (MIN_EVENTS,), "these tests count events only under --coding genotypic"),
)

RANK_CONFLICTS = (
    Conflict(
        (RANK,),
        (WALD, LRT, FIRTH, ROBUST, COX_SNELL, DROP, INTERACTION, REFIT),
        "the rank test has only the score test from its one fit",
    ),
    Conflict((RANK,), (CI, BY_EVENT, PH_CHECK, MIN_EVENTS), "a trait has no events and no hazard ratio"),
)


def refuse_conflicts(asked: Collection[str], conflicts: tuple[Conflict, ...] = RANK_CONFLICTS + CONFLICTS) -> None:
    for conflict in conflicts:
        for one, other in conflict.pairs():
            if one in asked and other in asked:
                raise UsageError(f"{spelled(one)} cannot go with {spelled(other)}: {conflict.reason}.")


def spelled(feature: str) -> str:
    return f"{WEIGHT} or --incidence" if feature == WEIGHT else feature
