"""What the name of a chromosome means: which other names are the same chromosome, and how it is inherited."""

from dataclasses import dataclass
from functools import cached_property

from survscan.genotypes.ploidy import Inheritance

# PLINK numbers these chromosomes on from the last autosome. 0X and 0Y are spellings of old BGEN files.
_NUMBER_AFTER_AUTOSOMES = {"X": 1, "Y": 2, "XY": 3, "MT": 4, "M": 4, "0X": 1, "0Y": 2}
# How a record that names no chromosome is shown: 0 for an empty field, and NA as qctool writes it.
UNNAMED_CHROMOSOMES = ("0", "NA")


@dataclass(frozen=True)
class Karyotype:
    """The chromosomes of a species. As in PLINK, X, Y, XY and MT also have the four numbers after the autosomes."""

    autosomes: int = 22

    def standard_name(self, name: str) -> str:
        """One spelling for each chromosome: chr7, 07 and 7 all give "7", and in humans X and 23 give "23"."""
        bare_name = name.upper().removeprefix("CHR")
        if bare_name in _NUMBER_AFTER_AUTOSOMES:
            return str(self.autosomes + _NUMBER_AFTER_AUTOSOMES[bare_name])
        if bare_name.isdecimal():
            return bare_name.lstrip("0") or "0"
        return bare_name

    def inheritance(self, name: str) -> Inheritance:
        """Whether a chromosome is X, Y or MT. Any other, such as the pseudo-autosomal XY, is diploid."""
        return self._inheritance_by_name.get(self.standard_name(name), Inheritance.DIPLOID)

    @cached_property
    def _inheritance_by_name(self) -> dict[str, Inheritance]:
        return {self.standard_name(kind.name): kind for kind in (Inheritance.X, Inheritance.Y, Inheritance.MT)}


HUMAN = Karyotype()
