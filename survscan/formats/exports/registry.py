"""The export formats, by their names in --format."""

from survscan.formats.exports.base import Export
from survscan.formats.exports.gwas_ssf import GwasSsf
from survscan.formats.exports.ldsc import Ldsc
from survscan.formats.exports.metal import Metal
from survscan.formats.exports.plink import Plink

EXPORTS: dict[str, type[Export]] = {"gwas-ssf": GwasSsf, "ldsc": Ldsc, "metal": Metal, "plink": Plink}
