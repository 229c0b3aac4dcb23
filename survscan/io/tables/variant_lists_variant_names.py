"""What the spelling of a variant's ID tells."""

import re
from typing import NamedTuple

_ALLELE = r"[ACGTN]+|\*|<[^<>]+>"
_PLACE = re.compile(rf"([^:]+?)[:_](\d{{1,15}})[:_]({_ALLELE})[:_/]({_ALLELE})", re.IGNORECASE | re.ASCII)
_MORE_ALLELES = re.compile(rf"[^,]*(,({_ALLELE}))+", re.IGNORECASE)


class Place(NamedTuple):
    chromosome: str
    position: int
    reference: str
    alternative: str


def place_of(name: str) -> Place | None:
    """From 7:117559590:A:G, or 7:117559590_A/G as older SAIGE has it."""
    found = _PLACE.fullmatch(name)
    return Place(found[1], int(found[2]), found[3].upper(), found[4].upper()) if found else None


def looks_like_variant(word: str) -> bool:
    return bool(place_of(word) or re.fullmatch(r"rs\d+", word))


def has_several_ids(word: str) -> bool:
    """Whether its commas part IDs, and not the alleles of one such as 7:1000:A:C,G."""
    return "," in word and not _MORE_ALLELES.fullmatch(word)
