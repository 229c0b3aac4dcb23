"""PLINK's .set file: a name, its variants and END, with any white space between them."""

from survscan.errors import InputError, quoted
from survscan.io.sets.set_definitions import ListedSets
from survscan.io.tables.positional_tables import Records
from survscan.io.text.table_layout import split_words

END = "END"


def is_plink(records: Records) -> bool:
    """The first set may be longer than the lines that we see, but then a word a line is no other form."""
    lines = [split_words(line) for line in records.head]
    ended = any(words[-1].upper() == END for words in lines if words)
    return ended or all(len(words) == 1 and not set(words[0]) & set(",;|") for words in lines)


def read_plink(records: Records) -> ListedSets:
    read, name, start = ListedSets(records.path, "plink"), None, ""
    crowded: list[tuple[str, str] | None] = []  # for each set, its first line if that has more than the name
    for place, line in records.lines():
        words = split_words(line)
        for word in words:
            if word.upper() == END:
                if name is None:
                    raise InputError(f"{place}: {quoted(word)} where a set's name should be")
                name = None
            elif name is None:
                name, start = word, place
                read.add(name, [], place)
                crowded.append((place, line) if len(words) > 1 else None)
            else:
                read.add(name, [word], place)
    if name is not None:
        raise InputError(f"{start}: the set {quoted(name)} has no {END}. The file may be cut short.")
    if len(crowded) > 1 and crowded[0] and not any(crowded[1:]) and END not in crowded[0][1].upper().split():
        place, line = crowded[0]
        raise InputError(f"{place}: expected a set's name alone, as below, found {quoted(line)}. Start a title with #.")
    return read
