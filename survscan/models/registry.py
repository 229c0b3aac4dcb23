"""The models, by the name that `--model` and the null model file give them."""

from survscan.models.copula.copula_model import CopulaModel
from survscan.models.cox.cox_model import CoxModel
from survscan.models.interfaces import NullModel
from survscan.models.proportional_odds import OddsModel
from survscan.models.rank.rank_model import RankModel

MODELS: dict[str, type[NullModel]] = {
    CoxModel.name: CoxModel,
    OddsModel.name: OddsModel,
    CopulaModel.name: CopulaModel,
    RankModel.name: RankModel,
}
