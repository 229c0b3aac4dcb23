"""What the names of chromosomes mean."""

from dataclasses import dataclass
from functools import cached_property

from survscan.genotypes.ploidy import Inheritance

_AFTER_AUTOSOMES = {"X": 1, "Y": 2, "XY": 3, "MT": 4, "M": 4, "0X": 1, "0Y": 2}  # the last two are old BGEN's


@dataclass(frozen=True)
class Karyotype:
    """As in PLINK, X, Y, XY and MT also have the four numbers that follow the autosomes'."""

    autosomes: int = 22

    def standard_name(self, name: str) -> str:
        """One spelling for chr7, 07 and 7, and for X and 23."""
        key = name.upper().removeprefix("CHR")
        if key in _AFTER_AUTOSOMES:
            return str(self.autosomes + _AFTER_AUTOSOMES[key])
        return (key.lstrip("0") or "0") if key.isdecimal() else key

    def inheritance(self, name: str) -> Inheritance:
        return self._kinds.get(self.standard_name(name), Inheritance.DIPLOID)

    @cached_property
    def _kinds(self) -> dict[str, Inheritance]:
        return {self.standard_name(kind.name): kind for kind in (Inheritance.X, Inheritance.Y, Inheritance.MT)}


HUMAN = Karyotype()
