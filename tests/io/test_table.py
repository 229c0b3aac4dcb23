"""Phenotype and covariate tables as users bring them."""

import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survscan.errors import InputError
from survscan.io.tables.named_tables import TableFile
from survscan.io.text import lines
from survscan.io.text.cells import split_columns
from survscan.io.text.table_layout import is_plain, split_rows
from tests.studies import PHENO, PLAIN, assert_equals_r, read_table, trial

CLEAN = PHENO.read_text()
HEAD, BODY = CLEAN.split("\n", 1)
TABLE = read_table(PHENO)


def missing_as(word):
    return re.sub(r"(?<=\t)NA(?=\s)", word, CLEAN)


def each_line(change, text=CLEAN):
    return "".join(f"{change(line)}\n" for line in text.splitlines())


FORMS = {
    "spaces": each_line(lambda line: "  " + line.replace("\t", "   ") + " "),
    "tabs above spaces": f"{HEAD}\n{BODY.replace(chr(9), ' ')}",
    "commas and spaces": CLEAN.replace("\t", ", "),
    "excel": CLEAN.replace("\t", ",").replace("\n", "\r\n").encode("utf-8-sig"),
    "excel in France": CLEAN.replace("\t", ";").replace(".", ",").replace("Cork", "Créteil").encode("cp1252"),
    "tabs and decimal commas": CLEAN.replace(".", ","),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": f"Export by ID\n# IID is the person\n\n{HEAD}\n\n{BODY}\t\t\n# end\n\n",
    "trailing separators": each_line(lambda line: line + "\t"),
    "trailing separators below": HEAD + "\n" + each_line(lambda line: line + "\t", BODY),
    "no last newline": CLEAN.rstrip(),
    "hash": f"#{CLEAN}",
    "hash and space": f"# {CLEAN}",
    "upper case": f"{HEAD.upper()}\n{BODY}",
    "eid last": TABLE.drop(columns=["FID", "IID"]).assign(eid=TABLE.IID).to_csv(index=False),
    "fid zero": TABLE.assign(FID=0).to_csv(index=False),
    "write.csv": TABLE.to_csv(quoting=1, na_rep="NA"),
    "write.table": TABLE.to_csv(sep=" ", quoting=2, na_rep="NA", index_label=False),
    "note with a newline": TABLE.assign(note='seen, "twice"\nat home').to_csv(index=False),
    "write.table with a quote in a note": TABLE.assign(note="6 ft 2@ tall")
    .to_csv(sep=" ", quoting=2, na_rep="NA", index=False)
    .replace("@", '\\"'),
    "joined files": CLEAN.replace("f195\t", f"\ufeff{HEAD}\nf195\t", 1),
    "the same ID twice": TABLE.assign(ID=TABLE.IID).rename(columns={"IID": "eid"}).to_csv(index=False),
    "IID beside another ID": TABLE.assign(ID=range(len(TABLE))).to_csv(index=False),
    "#IID": "#" + TABLE.drop(columns="FID").to_csv(index=False),
    "id": TABLE.rename(columns={"IID": "id"}).to_csv(index=False),
    "exact name first": TABLE.assign(AGE=1, Months=2).iloc[:, ::-1].to_csv(index=False),
    "empty fid": TABLE.assign(FID=None).to_csv(index=False),
    "some fids zero": TABLE.assign(FID=TABLE.FID.where(TABLE.index % 3 > 0, "0")).to_csv(index=False),
    "full-width digits": CLEAN.replace("-0.192", "－０．１９２"),
    "exponents": TABLE.to_csv(index=False, float_format="%.17e"),
    **{f"missing as {word!r}": missing_as(word) for word in ["", ".", "NaN", "N/A", "#N/A", "NULL", "-9", "-9.0"]},
}


def save(content):
    Path("mine.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return trial(pheno="mine.txt")


def with_cell(column, value, line=4):
    table = TABLE.astype(object)
    table.loc[line - 2, column] = value
    return table.to_csv(sep="\t", index=False)


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_file_gives_the_clean_result(survscan, form):
    assert_equals_r(survscan.assoc(*save(FORMS[form]), *PLAIN), "adjusted")


def test_pipe(survscan):
    survscan.process("assoc", *trial(pheno="/dev/stdin"), *PLAIN, input=FORMS["gzip"])
    assert_equals_r(read_table("survscan.assoc.tsv"), "adjusted")


def test_other_id_column(survscan):
    study = save(CLEAN.replace("IID", "Patient no", 1))
    survscan.refuses(*study, code=3, naming=["mine.txt", "--id-col", "Patient no"])
    assert_equals_r(survscan.assoc(*study, "--id-col", "Patient no", *PLAIN), "adjusted")
    survscan.refuses(*trial(), "--id-col", "patient", code=3, naming=["'patient'", "--id-col"])


REFUSED = {
    "typo": (with_cell("age", "6O"), ["line 4", "'age'", "'6O'", "--factor"]),
    "underscore": (with_cell("age", "6_0"), ["line 4", "'6_0'"]),
    "infinite": (with_cell("PC1", "Inf"), ["line 4", "'PC1'", "'Inf'"]),
    "date": (with_cell("months", "2020-03-01"), ["line 4", "'2020-03-01' is a date"]),
    "thousands": (with_cell("months", "1,204"), ["line 4", "'1,204'", "thousands"]),
    "formula's error": (with_cell("site", "#REF!"), ["line 4", "'site'", "'#REF!'", "--missing-code"]),
    "two IDs": (
        TABLE.rename(columns={"IID": "ID"}).assign(eid=TABLE.IID.shift(1)).to_csv(index=False),
        ["line 2", "'ID'", "'eid'", "--id-col"],
    ),
    "side by side": (
        TABLE.assign(other=TABLE.IID[::-1].values).to_csv(index=False).replace("other", "IID", 1),
        ["line 2", "side by side"],
    ),
    "joined in another order": (CLEAN + HEAD.replace("PC1\tPC2", "PC2\tPC1"), ["line 401", "second header"]),
    "point and comma": (with_cell("PC1", "0,25"), ["line 4", "'0,25'"]),
    "minus nine": (with_cell("PC1", "-9").replace("-0.192", "-4.5"), ["line 4", "'PC1'", "-4.5", "--missing-code"]),
    "no id": (with_cell("IID", ""), ["line 4", "no ID"]),
    "twice": (CLEAN + BODY.splitlines()[1], ["lines 3 and 401", TABLE.IID[1]]),
    "short row": (CLEAN + "f1\t001\t50", ["line 401", "3 fields", "16"]),
    "long row": (CLEAN.replace("\tBern", "\tSan\tJuan"), ["line 2", "17 fields"]),
    "open quote": (CLEAN.replace("\t3759721", '\t"3759721', 1), ["line 2", "quotation mark"]),
    "column twice": (CLEAN.replace("born2", "age", 1), ["line 1", "'age'", "3 or 16"]),
    "no such column": (CLEAN.replace("months", "month", 1), ["'months'", "--time", "Did you mean 'month'"]),
    "no header": (BODY, ["no header", "f103"]),
    "no rows": (HEAD, ["no rows"]),
    "empty": ("", ["empty"]),
    "workbook": (b"PK\x03\x04\x14\x00", ["Excel"]),
    "binary": (HEAD.encode() + b"\n\x01\x00\x02", ["line 2", "not a text file"]),
    "cut gzip": (FORMS["gzip"][:-500], ["cannot read"]),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_bad_file_gets_its_cause(survscan, fault):
    content, naming = REFUSED[fault]
    survscan.refuses(*save(content), code=3, naming=["mine.txt", *naming])


def test_line_beyond_the_limit(survscan, monkeypatch):
    monkeypatch.setattr(lines, "LONGEST_LINE", 1000)
    survscan.refuses(*save(CLEAN + "x" * 2_000_000), code=3, naming=["line 401", "longer than 1,000"])


def column(cells, codes=None):
    Path("one.txt").write_text("IID\tx\n" + "".join(f"{k}\t{cell}\n" for k, cell in enumerate(cells)))
    return TableFile(Path("one.txt"), None, codes).read(["x"]).columns["x"]


@pytest.mark.parametrize(
    ("codes", "want"),
    [(("-9",), [np.nan, -8, 999]), (("NA",), [-9, -8, 999]), (("999", "-8"), [-9, np.nan, np.nan])],
)
def test_missing_codes(codes, want):
    cells = column(["-9", "-8", "999.0"], codes)
    np.testing.assert_array_equal(cells.numbers(), want)
    assert [label is None for label in cells.labels()] == list(np.isnan(want))


def test_points_that_may_part_thousands():
    with pytest.raises(InputError, match=r"line 3.*'5\.939' may have a thousands separator"):
        column(["717", "5.939", ".", "12.000", "88"]).numbers()
    for cells in ["717", "5.939", "2.5"], ["717.000", "5.939"], ["717", "0.939"], ["110", "56.234"], ["1717", "5.939"]:
        assert column(cells).numbers().tolist() == list(map(float, cells))
    assert column(["999", "5.939"], ("999",)).numbers()[1] == 5.939


def test_minus_nine_among_categories():
    assert column(["-9", "-1", "a"]).categories() == [None, "-1", "a"]
    with pytest.raises(InputError, match=r"line 2.*'-9' may be missing.*-7.*--missing-code"):
        column(["-9", "-7", "a"]).categories()


@given(st.lists(st.from_regex(r"-?[0-9]{0,12}\.?[0-9]{1,12}", fullmatch=True), min_size=1))
def test_numbers_are_read_as_python_reads_them(cells):
    assert column(cells, ("NA",)).numbers().tolist() == list(map(float, cells))


@pytest.mark.parametrize(
    ("name", "want"),
    [("PC1-PC3", "PC1 PC2 PC3"), ("pc2-3", "PC2 PC3"), ("age-PC1", "age PC3 PC1"), ("31-0.0", "31-0.0")],
)
def test_ranges_of_columns(name, want):
    Path("one.txt").write_text("IID age PC3 PC1 31-0.0 PC2\n")
    assert TableFile(Path("one.txt"), None, None).expand_range(name, "--covar-name") == want.split()


@given(
    st.lists(st.text('ab1 \t,"#\xa0\x0c', max_size=7), min_size=1, max_size=3),
    st.sampled_from("\t, "),
    st.integers(2, 3),
)
@settings(max_examples=1000)
def test_the_quick_split_is_the_csv_readers_wherever_it_answers(rows, separator, width):
    if is_plain(rows, separator, width):
        columns = [column.split("\0") for column in split_columns(rows, separator, list(range(width)))]
        assert list(map(list, zip(*columns, strict=True))) == list(split_rows(rows, separator))


@pytest.mark.parametrize("separator", "\t, ")
def test_the_quick_split_answers_for_ordinary_rows(separator):
    assert is_plain([f"a{separator}1", f"b{separator}1"], separator, 2)


def test_line_numbers_go_on_from_plain_runs_into_others(monkeypatch):
    monkeypatch.setattr(lines, "_CHUNK", 50)
    rows = [f"p{k}\t{k}" for k in range(400)]
    rows[300:300], rows[350] = ["", "# a note"], 'p348\t"x"'
    Path("made.tsv").write_text("\n".join(["title", "IID\tage", *rows]))
    table = TableFile(Path("made.tsv"), None, None).read(["age"])
    assert table.people.iids == [f"p{k}" for k in range(400)]
    assert list(table.columns["age"].line_numbers) == [k + 3 + 2 * (k >= 300) for k in range(400)]
