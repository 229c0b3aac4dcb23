"""How a user's table is laid out: its separator, its header and its ID columns.

The rules for splitting a line and for telling a separator are here, and the readers of tables, lists, sets and kinship
files call them. The module has five parts:

1. Lines: which of them hold data, and how many are looked at before the layout is settled.
2. Splitting a line into fields.
3. Telling the separator of a file that need not have a header.
4. Telling whether R has written row names in front of the columns.
5. Finding a header that names an ID column, which settles the separator too.

Lines are counted from 1, and columns from 0. The width of a row is its number of fields.
"""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product, repeat
from typing import Any, Self, TypeVar

from survscan.errors import InputError, quoted

WHITE_SPACE = " "  # as a separator, it stands for any run of spaces and tabs
SEPARATOR_MARKS = ("\t", ";", ",", "|")  # the separators of which each one ends a field
SEPARATORS = (*SEPARATOR_MARKS, WHITE_SPACE)  # in the order in which they are tried
ID_NAMES = ("iid", "id", "eid")  # the headings of a column of people's IDs, in lower case
ROW_NAMES = "row.names"  # stands for the heading that row names lack, as it does in R
CONFIRMING_ROWS = 20  # how many rows below a possible header are compared with it
LINE_END = "\0"  # follows each line's cells in `split_plain_lines`; no text file holds this character

_LOOK_AHEAD_LINES = 200  # the header must come within these
_LOOK_AHEAD_CHARACTERS = 2_000_000  # the look-ahead ends early if its lines hold more
_ALL_WHITE_SPACE = "".join(filter(str.isspace, map(chr, range(0x3001))))  # U+3000 is the last white space
_BLANK_CHARACTERS = ';,|"' + _ALL_WHITE_SPACE  # all that an empty row of a spreadsheet leaves

Line = TypeVar("Line")


# 1. Lines


def look_ahead(lines: Iterator[Line], size: Callable[[Any], int] = len) -> list[Line]:
    """Take the first lines out of `lines`, to tell the layout from. `size` gives the characters of a line.

    Of very long lines only a few are taken, which must do for a header and the rows that confirm it.
    """
    head = []
    characters = 0
    for line in islice(lines, _LOOK_AHEAD_LINES):
        head.append(line)
        characters += size(line)
        if characters > _LOOK_AHEAD_CHARACTERS:
            return head + list(islice(lines, 2))
    return head


def is_blank(line: str) -> bool:
    """Whether a line is only white space, separators and quotation marks."""
    return not line.strip(_BLANK_CHARACTERS)


def has_data(line: str) -> bool:
    """Whether a line is neither blank nor a comment."""
    return not is_blank(line) and not line.lstrip().startswith("#")


# 2. Splitting a line


def split_rows(lines: Iterable[str], separator: str) -> Any:
    """A `csv.reader` of these lines. A quoted cell may span several, so its `line_num` tells how many it has read."""
    if separator == WHITE_SPACE:
        # R's write.table puts a backslash before a quotation mark within a cell.
        lines = (line.replace("\t", " ").replace('\\"', '""').strip() for line in lines)
    return csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)


def split_fields(line: str, separator: str) -> list[str]:
    """One line's fields, without quotation marks or the white space around them."""
    if '"' in line:
        return _split_as_csv(line, separator)
    if separator == WHITE_SPACE:
        return line.split()
    return [field.strip() for field in line.split(separator)]


def _split_as_csv(line: str, separator: str) -> list[str]:
    """One line's fields as `split_rows` has them, but stripped. A line that it cannot read has none."""
    try:
        return [field.strip() for field in next(split_rows([line], separator))]
    except csv.Error:
        return []


def split_header(line: str, separator: str) -> list[str]:
    """The headings of a possible header, which may start with # as PLINK's do."""
    return split_fields(line.lstrip("# "), separator)


def split_words(line: str) -> list[str]:
    """The words between white space, without the quotation marks and trailing separators of R and spreadsheets."""
    return [bare_word for word in line.split() if (bare_word := word.strip('",;'))]


def split_words_or_commas(line: str) -> list[str]:
    """The words of a line; or, if it is all one word, its fields between commas, which a spreadsheet puts for tabs."""
    words = split_words(line)
    if len(words) > 1:
        return words
    return [field for field in split_fields(line, ",") if field]


def drop_trailing_empty(fields: list[str]) -> list[str]:
    """Remove, in place, the empty fields that trailing separators leave. Returns the same list."""
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_plain(lines: list[str], separator: str, width: int) -> bool:
    """Whether each line has `width` cells, and no quotation marks or padding for `split_rows` to remove.

    Such lines can go to `cells.split_columns`, which is much faster at taking a few columns out of a wide table.
    """
    text = separator.join(lines)
    padded = text.startswith(" ") or f"{separator} " in text
    if separator == WHITE_SPACE:
        padded = padded or text.endswith(" ") or not text.isprintable()
    if padded or '"' in text:
        return False
    return set(map(str.count, lines, repeat(separator))) == {width - 1}


def split_plain_lines(lines: list[str], separator: str, width: int) -> list[str] | None:
    """All the cells of many lines in one list, with `LINE_END` between the lines. It is fast for a narrow table.

    Returns None unless every line has data in exactly `width` cells; the lines must then be split one at a time.
    Unlike `is_plain`, it accepts columns that are aligned with spaces, as PLINK's are, and cells in quotation marks.
    """
    text = _without_enclosing_quotes(f"{separator}{LINE_END}{separator}".join(lines), separator)
    padded = separator != WHITE_SPACE and any(space in text for space in " \t\xa0" if space != separator)
    has_blank_line = separator * width + LINE_END in f"{text}{separator}{LINE_END}"
    if padded or has_blank_line or '"' in text or "#" in text:
        return None
    cells = text.split() if separator == WHITE_SPACE else text.split(separator)
    stride = width + 1
    if len(cells) + 1 == len(lines) * stride and set(cells[width::stride]) <= {LINE_END}:
        return cells
    return None


def _without_enclosing_quotes(text: str, separator: str) -> str:
    """Remove the quotation marks, if they only enclose whole fields. A separator in one then gives too many fields."""
    if '"' not in text:
        return text
    bounded = f"{separator}{text}{separator}"
    opening = bounded.count(f'{separator}"')
    closing = bounded.count(f'"{separator}')
    if opening == closing and opening + closing == text.count('"'):
        return text.replace('"', "")
    return text


# 3. Telling the separator where there need be no header
#
# The evidence depends on what is known of the rows: nothing in a list of IDs, that one field is a number in a kinship
# file, and the whole form of a row in a table of sets or weights.


def separator_of_id_list(line: str) -> str:
    """The separator of a list of IDs, from a typical line. A bar is taken to be part of an ID."""
    if "\t" not in line:
        for mark in (";", ","):
            if mark in line:
                return mark
    return WHITE_SPACE


def separator_of_value_table(lines: list[str], is_value: Callable[[str], bool]) -> str:
    """The separator of a table whose rows have at least three fields, such as two IDs and a value.

    It is the first that splits a line so, with one word in the first field and a value in some field. If no line has a
    value, as when there is only a header, it is the first that gives three fields.
    """
    fallback = None
    for line, separator in product(lines, SEPARATORS):
        fields = split_fields(line, separator)
        if len(fields) >= 3 and len(fields[0].split()) <= 1:
            if any(is_value(field) for field in fields if field):
                return separator
            fallback = fallback or separator
    return fallback or WHITE_SPACE


def separator_of_result_header(header: bytes, is_quoted: bool) -> str:
    """The separator of one of survscan's own tables, which R or a spreadsheet may have saved again.

    Its headings hold no separator, so the first that occurs is the one. Only R, which quotes them, uses spaces.
    """
    separators = ("\t", ",", ";", WHITE_SPACE) if is_quoted else ("\t", ",", ";")
    return next((separator for separator in separators if separator.encode() in header), "\t")


def possible_separators(lines: list[str]) -> tuple[str, ...]:
    """The separators to try, for a reader that can judge the rows. Equally many tabs in every line settle it."""
    tab_counts = {line.rstrip().count("\t") for line in lines}
    if len(tab_counts) == 1 and tab_counts != {0}:
        return ("\t",)
    return SEPARATORS


def separators_starting_with(likeliest: str) -> tuple[str, ...]:
    """All the separators, with the likeliest one first."""
    return (likeliest, *(separator for separator in SEPARATORS if separator != likeliest))


def has_separator(text: str) -> bool:
    """Whether any separator would split this text."""
    return any(separator in text for separator in SEPARATORS)


# 4. R's row names


def has_unheaded_row_names(rows: list[list[str]], header_width: int) -> bool:
    """Whether the rows below a known header have one more field than it, as R's write.table gives them.

    The last field must mostly be filled, or it is only a trailing separator.
    """
    if any(len(row) != header_width + 1 for row in rows):
        return False
    return sum(1 for row in rows if row[-1]) > len(rows) / 2


def has_row_numbers(rows: list[list[str]]) -> bool:
    """Whether the first row is a header, and the others start with row numbers.

    R's write.csv leaves the heading of the numbers empty, and write.table leaves it out. This asks for more than
    `has_unheaded_row_names`, since it is for files in which the first row is not known to be a header.
    """
    if len(rows) < 2:
        return False
    header, *body = rows
    if not header or not all(row and row[0].isdecimal() for row in body):
        return False
    if not header[0]:
        return True
    numbers_are_distinct = len({row[0] for row in body}) == len(body)
    return numbers_are_distinct and not any(map(str.isdecimal, header)) and len(header) + 1 == len(body[0])


# 5. Headers


@dataclass(frozen=True)
class TableLayout:
    """Where a table's header and ID columns are.

    Attributes:
        header_line: The number of the header's line, or 0 if there is none.
        separator: One of `SEPARATORS`.
        names: A heading for each field of a row, with "" for R's row names, or `ROW_NAMES` if those are the IDs. It is
            empty if no header names the columns.
        id_column: The column of the IDs.
        fid_column: The column of the family IDs, if there is one.
        other_id_columns: Columns whose headings have an equal claim to be the ID.
    """

    header_line: int
    separator: str
    names: tuple[str, ...]
    id_column: int
    fid_column: int | None
    other_id_columns: tuple[int, ...] = ()

    def with_row_names(self) -> Self:
        """The layout with a column of row names in front."""
        return replace(
            self,
            names=("", *self.names),
            id_column=self.id_column + 1,
            fid_column=None if self.fid_column is None else self.fid_column + 1,
            other_id_columns=tuple(column + 1 for column in self.other_id_columns),
        )

    def is_header(self, row: list[str]) -> bool:
        """Whether a row is the header again, as in files that were joined."""
        return self.has_id_heading(row) and list(map(_bare_heading, filter(None, row))) == self._bare_headings

    def has_id_heading(self, row: list[str]) -> bool:
        """Whether some cell of a row is the heading of the ID column."""
        if not self.names or self._id_heading not in "".join(row).casefold():  # a quick answer for nearly every row
            return False
        return self._id_heading in map(_bare_heading, row)

    def conflicting_ids_error(self, place: str, other_column: int, own_id: str, other_id: str) -> InputError:
        """The error for a row in which one of `other_id_columns` disagrees with the ID column."""
        own_name = self.names[self.id_column]
        other_name = self.names[other_column]
        if own_name == other_name:
            advice = "Tables may have been put side by side in different orders."
        else:
            advice = "Choose one with --id-col."
        return InputError(
            f"{place}: column {self.id_column + 1} ({quoted(own_name)}) has the ID {quoted(own_id)}, "
            f"and column {other_column + 1} ({quoted(other_name)}) has {quoted(other_id)}. {advice}"
        )

    @cached_property
    def _id_heading(self) -> str:
        return _bare_heading(self.names[self.id_column])

    @cached_property
    def _bare_headings(self) -> list[str]:
        return list(map(_bare_heading, filter(None, self.names)))


def find_layout(lines: Sequence[str], id_name: str | None, least_columns: int) -> TableLayout | None:
    """Find the header among the first lines of a table of people.

    It is the first line that names an ID column and fits the row below; failing that, the first that names one.

    Args:
        lines: The first lines of the file, from `look_ahead`.
        id_name: The heading that --id-col gives, if any.
        least_columns: The fewest columns that a header can have.

    Returns:
        The layout, or None if no line names an ID column.
    """
    candidates = list(_candidate_layouts(lines, id_name, least_columns))
    candidate_lines = {layout.header_line for layout in candidates}
    for layout in candidates:
        numbered_below = enumerate(lines[layout.header_line :], layout.header_line + 1)
        data_numbers = [number for number, line in numbered_below if has_data(line)][:CONFIRMING_ROWS]
        if not data_numbers or data_numbers[0] in candidate_lines or layout.header_line + 1 in candidate_lines:
            continue  # a title that mentions an ID
        confirmed = _confirm_layout(layout, [lines[number - 1] for number in data_numbers])
        if confirmed is not None:
            return confirmed
    return candidates[0] if candidates else None


def find_row_name_layout(lines: Sequence[str]) -> TableLayout | None:
    """The layout of a table whose IDs are R's row names, or None if it has none. Its header is its first line of data.

    R's write.csv leaves the heading of the row names empty, and write.table leaves it out.
    """
    data = [(number, line) for number, line in enumerate(lines, 1) if has_data(line)][: CONFIRMING_ROWS + 1]
    if len(data) < 2:
        return None
    header_line, _ = data[0]
    for separator in SEPARATORS:
        header, *rows = (_split_as_csv(line, separator) for _, line in data)
        names = header[1:] if header[:1] == [""] else header
        are_headings = bool(names) and all(any(map(str.isalpha, name)) for name in names)
        if are_headings and has_unheaded_row_names(rows, len(names)):
            fid_columns = columns_named(names, "FID")
            return TableLayout(
                header_line=header_line,
                separator=separator,
                names=(ROW_NAMES, *names),
                id_column=0,
                fid_column=fid_columns[0] + 1 if fid_columns else None,
            )
    return None


def columns_named(names: Sequence[str], wanted: str) -> list[int]:
    """The columns with this name, or failing that with this name in another letter case."""
    exact = [column for column, name in enumerate(names) if name == wanted]
    return exact or [column for column, name in enumerate(names) if name.casefold() == wanted.casefold()]


def plain_heading(name: str) -> str:
    """A heading in lower case and without punctuation, so that PI_HAT and pihat are the same."""
    return "".join(filter(str.isalnum, name)).lower()


def _bare_heading(heading: str) -> str:
    return heading.strip().lstrip("#").casefold()


def _candidate_layouts(lines: Sequence[str], id_name: str | None, least_columns: int) -> Iterator[TableLayout]:
    """A layout for each line and separator that give the heading of an ID column."""
    for number, line in enumerate(lines, 1):
        # Each of ID_NAMES has "id" in it. Splitting the other lines in five ways would be slow.
        if not id_name and "id" not in line.replace('"', "").casefold():
            continue
        for separator in SEPARATORS:
            names = drop_trailing_empty(_split_as_csv(line.lstrip("# "), separator))
            if names:
                names[0] = names[0].lstrip("#")
            if len(names) < least_columns:
                continue
            id_columns = _find_id_columns(names, id_name)
            if not id_columns:
                continue
            fid_columns = columns_named(names, "FID")
            yield TableLayout(
                header_line=number,
                separator=separator,
                names=tuple(names),
                id_column=id_columns[0],
                fid_column=fid_columns[0] if fid_columns else None,
                other_id_columns=tuple(id_columns[1:]),
            )


def _find_id_columns(names: list[str], id_name: str | None) -> list[int]:
    """The user's choice comes first, and then IID. ID and eid have an equal claim."""
    if id_name:
        chosen = columns_named(names, id_name.lstrip("#"))
        if chosen:
            return chosen
    id_columns = [column for column, name in enumerate(names) if name.casefold() in ID_NAMES]
    return [column for column in id_columns if names[column].casefold() == "iid"] or id_columns


def _confirm_layout(layout: TableLayout, lines_below: list[str]) -> TableLayout | None:
    """The layout, with row names if the lines below the header have them; None if those lines do not fit it."""
    width = len(layout.names)
    if width == 1:
        separator = _separator_after_row_names(lines_below)
        if separator is not None:
            return replace(layout, separator=separator).with_row_names()
    rows = [_split_as_csv(line, layout.separator) for line in lines_below]
    if has_unheaded_row_names(rows, width):
        return layout.with_row_names()
    if len(rows[0]) >= width and not any(rows[0][width:]):
        return layout
    return None


def _separator_after_row_names(lines: list[str]) -> str | None:
    """A header of one column shows no separator, so look for one between row names and IDs in the lines below it."""
    # A comma may be part of an ID that has no quotation marks.
    separators = (WHITE_SPACE, ",", ";") if lines[0].startswith('"') else (WHITE_SPACE,)
    for separator in separators:
        if has_unheaded_row_names([_split_as_csv(line, separator) for line in lines], header_width=1):
            return separator
    return None
