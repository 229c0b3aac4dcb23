"""The models, by the name that `--model` and the null model file give them."""

from survscan.models.base import NullModel
from survscan.models.copula.model import CopulaModel
from survscan.models.cox import CoxModel
from survscan.models.odds import OddsModel
from survscan.models.rank.model import RankModel

MODELS: dict[str, type[NullModel]] = {
    CoxModel.name: CoxModel,
    OddsModel.name: OddsModel,
    CopulaModel.name: CopulaModel,
    RankModel.name: RankModel,
}
