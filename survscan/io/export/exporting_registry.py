"""The export formats, by their names in --format."""

from survscan.io.export.downstream_tools import Metal
from survscan.io.export.downstream_tools_ldsc import Ldsc
from survscan.io.export.downstream_tools_plink import Plink
from survscan.io.export.export_format import Export
from survscan.io.export.gwas_ssf import GwasSsf

EXPORTS: dict[str, type[Export]] = {"gwas-ssf": GwasSsf, "ldsc": Ldsc, "metal": Metal, "plink": Plink}
