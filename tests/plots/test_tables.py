import gzip
import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from survscan.plots.canvas import format_p_value, thin_points
from survscan.plots.qq import uniform_order_band
from tests.studies import TRIAL, trial, write_table


def variants(heights, path="made.tsv", **columns):
    """On chromosome 1, 100 kb apart. P is written as survscan writes it."""
    heights, count = np.asarray(heights, float), len(heights)
    p = [f"{10 ** (math.ceil(x) - x):.6g}e-{math.ceil(x)}" if x == x else "NA" for x in heights]
    table = {"CHR": "1", "POS": 100_000 * np.arange(1, count + 1), "SNP": [f"v{k}" for k in range(count)], "EAF": 0.3}
    return write_table(path, pd.DataFrame(table | {"P": p, "NEG_LOG10_P": heights} | columns))


def points(axes, marker="o"):
    found = np.vstack([line.get_xydata() for line in axes.lines if line.get_marker() == marker])
    return found[np.lexsort(found.T[::-1])]


def names(axes):
    return [text.get_text() for text in axes.texts]


def line_heights(axes):
    return [line.get_ydata()[0] for line in axes.lines if line.is_dashed()]


def test_manhattan_has_each_row_at_its_place_and_names_the_leads(draw, survscan):
    heights = [1, 9, 12, 8, np.nan, 2, 3, 1, 7.2, 10, 0]
    [axes] = draw("manhattan", variants(heights))
    np.testing.assert_allclose(points(axes), [(0.1 * (k + 1), y) for k, y in enumerate(heights) if y == y])
    assert names(axes) == ["v2", "v9"] and line_heights(axes) == pytest.approx([-math.log10(5e-8)])
    assert "1 variants of made.tsv have no p-value" in survscan.messages and "4 of 10 variants" in survscan.messages
    assert names(draw("manhattan", "made.tsv", "--lead-kb", 50, "--labels", 3)[0]) == ["v2", "v9", "v1"]
    assert names(draw("manhattan", "made.tsv", "--threshold", 1e-11)[0]) == ["v2"]


def test_chromosomes_come_in_their_natural_order_whatever_the_tables(draw):
    variants([1, 2, 3, 4], "a.tsv", CHR=["chrX", "chr10", "contig", "chr2"], POS=[5, 5, 5, 9])
    variants([5, 6], "b.tsv", CHR=["2", "23"], POS=[1, 7])
    [axes] = draw("manhattan", "a.tsv", "b.tsv")
    assert [label.get_text() for label in axes.get_xticklabels()] == ["2", "10", "X", "contig"]
    assert list(points(axes)[:, 1]) == [5, 4, 2, 1, 6, 3]


@pytest.mark.parametrize("kind", ["manhattan", "qq", "region"])
def test_a_p_value_below_a_double_shows_at_its_tick(draw, kind):
    variants([1, 500, 10, 2])
    write_table("saved.tsv", pd.read_csv("made.tsv", sep="\t"))  # where pandas has made P 0
    for table in "made.tsv", "saved.tsv":
        axes = draw(kind, table)[0]
        ticks = dict(zip((x.get_text() for x in axes.get_yticklabels()), axes.get_yticks(), strict=True))
        low, high = np.sort(points(axes)[:, 1])[-2:]
        assert (low, high) == pytest.approx((ticks["10"], ticks["500"])) and high < min(axes.get_ylim()[1], 5 * low)
    assert points(draw(kind, "made.tsv", "--log-above", 0)[0])[:, 1].max() == 500


def test_a_table_may_have_quotes_and_only_the_columns_that_are_drawn(draw):
    Path("r.tsv").write_text('"SNP"\t"CHR"\t"POS"\t"P"\n"rs1"\t"X"\t1e+06\t1e-09\n')
    [axes] = draw("manhattan", "r.tsv")
    assert names(axes) == ["rs1"] and points(axes).tolist() == [[1, 9]]


def test_a_table_that_pandas_and_an_editor_have_saved(draw):
    Path("p.tsv").write_text("SNP \tCHR\tPOS\tP\r\na\t10.0\t5.0\t0.1\r\nb\t2.0\t5.0\t0.01\r\nc\t\t\t0.5\r\n\r\n")
    [axes] = draw("manhattan", "p.tsv")
    assert [label.get_text() for label in axes.get_xticklabels()] == ["2", "10"] and list(points(axes)[:, 1]) == [2, 1]


def test_crowded_names_stand_in_order_and_do_not_overlap(draw, survscan):
    heights = np.ones(4000)
    heights[:600:6] = 10 + np.arange(100) / 10
    table = variants(heights, SNP=[f"rs{10**7 + k}" for k in range(4000)])
    [axes] = draw("manhattan", table, "--labels", 100)
    axes.figure.draw_without_rendering()
    boxes, page = [text.get_window_extent() for text in axes.texts], axes.figure.bbox
    assert all(a.x1 <= b.x0 for a, b in pairwise(boxes)) and all(page.contains(*box.max) for box in boxes)
    assert 40 < len(boxes) < 100 and f"{100 - len(boxes)} names find no room" in survscan.messages
    assert names(axes) == [f"rs{10**7 + 6 * k}" for k in range(100 - len(boxes), 100)]


def test_thinning_leaves_a_point_beside_each_that_it_drops():
    from scipy.spatial import KDTree

    rng = np.random.default_rng(0)
    x, y = rng.random(300_000), rng.exponential(size=300_000)
    kept, scaled = thin_points(x, y, 200, 100), np.column_stack([199 * x, 99 * y / y.max()])
    assert len(kept) < 20_000 and KDTree(scaled[kept]).query(scaled, p=np.inf)[0].max() < 1.001


def test_qq_has_a_panel_for_each_frequency_with_its_own_inflation(draw):
    rng = np.random.default_rng(0)
    frequency, chisq = np.repeat([0.995, 0.01, 0.05, 0.6], 300), rng.chisquare(1, 1200) * np.repeat([2, 1, 1, 1], 300)
    heights = -np.log10(chi2.sf(chisq, 1))
    panels = draw("qq", variants(heights, EAF=frequency))
    assert [axes.get_title() for axes in panels] == ["All variants", "MAF < 1%", "1% ≤ MAF < 5%", "MAF ≥ 5%"]
    for axes, own in zip(panels, [slice(None), slice(300), slice(300, 600), slice(600, None)], strict=True):
        count = len(chisq[own])
        assert names(axes) == [f"n = {count:,}\nλ = {np.median(chisq[own]) / chi2.median(1):.3f}"]
        expected = -np.log10((np.arange(count)[::-1] + 0.5) / count)
        np.testing.assert_allclose(points(axes).T, [expected, np.sort(heights[own])], rtol=1e-9)
    assert (
        len(draw("qq", "made.tsv", "--maf-bins", "none")) == 1 and len(draw("qq", "made.tsv", "--maf-bins", 0.2)) == 3
    )


def test_a_frequency_on_a_limit_falls_above_it_for_either_allele(draw):
    panels = draw("qq", variants([1, 1, 1, 1, 1], EAF=[0.001, 0.01, 0.99, 0.05, 0.95]))
    assert [names(axes)[0][:5] for axes in panels] == ["n = 5", "n = 1", "n = 2", "n = 2"]


def test_the_band_holds_95_percent_of_uniform_order_statistics():
    ordered = -np.log10(np.sort(np.random.default_rng(0).random((20_000, 50)), axis=1))
    low, high = uniform_order_band(np.arange(1, 51), 50)
    np.testing.assert_allclose([(ordered < low).mean(axis=0), (ordered > high).mean(axis=0)], 0.025, atol=0.005)


def test_a_region_has_its_variants_and_its_windows(draw, survscan):
    alone = survscan.assoc(*trial()).dropna(subset="P")
    windows = survscan.sets(*trial(), "--window", 5, "--test", "kernel,burden").dropna(subset="P")
    middle = alone.iloc[20]
    start, end = middle.POS - 8000, middle.POS + 8000
    [axes] = draw(
        "region", "run.assoc.tsv", "run.sets.tsv", "--snp", middle.SNP, "--flank-kb", 8, "--column", "P_BURDEN"
    )
    near = alone[(alone.CHR == middle.CHR) & alone.POS.between(start, end)]
    np.testing.assert_allclose(points(axes), np.column_stack([near.POS / 1e6, near.NEG_LOG10_P]))
    held = windows[(windows.CHR == middle.CHR) & (windows.END >= start) & (windows.START <= end)]
    [bars] = [line.get_xydata().reshape(-1, 3, 2) for line in axes.lines if line.get_label() == "Sets"]
    np.testing.assert_allclose(bars[:, :2, 0] * 1e6, held[["START", "END"]].clip(start, end))
    np.testing.assert_allclose(bars[:, 0, 1], -np.log10(held.P_BURDEN))
    assert 2 < len(near) < len(alone) and len(held) and middle.SNP in names(axes)
    assert line_heights(axes)[1] == pytest.approx(-math.log10(0.05 / len(windows)))


@pytest.mark.parametrize(
    ("options", "heights"),
    [
        ([], [5, 9, 6, 7]),
        (["--chr", "chr1"], [1, 2, 3]),
        (["--chr", 2, "--from-bp", 600_000], [6, 7, 8]),
        (["--chr", 2, "--to-bp", 500_000], [5, 9]),
    ],
)
def test_ways_to_choose_a_region(draw, options, heights):
    variants([1, 2, 3, 5, 9, 6, 7, 8], CHR=[1] * 3 + [2] * 5)
    assert list(points(draw("region", "made.tsv", *options)[0])[:, 1]) == heights


def test_the_table_of_each_scan_can_be_drawn(draw, survscan):
    scans = {"sets": ["--window", 4], "permute": ["--resamples", 20], "curves": ["--resamples", 20]}
    for command, options in scans.items():
        tested = survscan.table(command, *trial("unadjusted"), *options).P.notna().sum()
        assert len(points(draw("manhattan", f"run.{command}.tsv")[0])) == tested
        assert len(points(draw("qq", f"run.{command}.tsv")[0])) == tested
    fits = survscan.table("haplo", *trial("unadjusted"), "--window", 2, "--step", 20)
    assert len(points(draw("qq", "run.haplo.tsv")[0])) == fits[fits.TERM == "global"].P.notna().sum()
    assert survscan.call("plot", "manhattan", "run.haplo.tsv", "--out", "x.png") == 3 and "qq" in survscan.messages


def test_a_set_that_spans_chromosomes_is_counted_and_left_out(draw, survscan):
    table = {"SET": ["a", "b"], "CHR": ["1", "NA"], "START": [10, "NA"], "END": [20, "NA"], "P": 0.01, "NEG_LOG10_P": 2}
    assert names(draw("manhattan", write_table("sets.tsv", pd.DataFrame(table)))[0]) == ["a"]
    assert "1 sets have no place" in survscan.messages


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")])
def test_each_format_is_the_same_in_every_run_and_users_text_stays_text(draw, survscan, suffix, start):
    variants([1, 9, 2], SNP=["a", r"$\bad{<&$", "c"])
    Path("made.tsv.gz").write_bytes(gzip.compress(Path("made.tsv").read_bytes()))
    draw("manhattan", "made.tsv", "--title", "$x_$ 東\x01", out=f"a.{suffix}")
    assert "Warning: a." in survscan.messages  # the font lacks a letter
    options = ["--title", "$x_$ 東\x01", "--dpi", 60, "--out", f"b.{suffix}"]
    survscan.process("plot", "manhattan", "-", *options, input=Path("made.tsv.gz").read_bytes())
    picture = Path(f"a.{suffix}").read_bytes()
    assert picture.startswith(start) and picture == Path(f"b.{suffix}").read_bytes()
    assert suffix != "svg" or rb"$\bad{&lt;&amp;$" in picture


@pytest.mark.parametrize(
    ("log10", "text"), [(-0.301, "0.50"), (-2.5, "0.0032"), (-4.0001, "1.0 × 10⁻⁴"), (-411.495, "3.2 × 10⁻⁴¹²")]
)
def test_p_values_as_text(log10, text):
    assert format_p_value(log10 * math.log(10)) == f"P = {text}"


@pytest.mark.parametrize(
    ("words", "code", "naming"),
    [
        (["manhattan", "made.tsv", "--out", "picture"], 2, ".png"),
        (["manhattan", "absent.tsv"], 3, "absent.tsv"),
        (["manhattan", f"{TRIAL}.pheno"], 3, "lacks the columns 'SNP'"),
        (["manhattan", "made.tsv", "made.tsv"], 2, "twice"),
        (["manhattan", "empty.tsv"], 3, "no row has a value of P"),
        (["manhattan", "edited.tsv"], 3, "line 3, column 'P': '2' is not a p-value"),
        (["manhattan", "made.tsv", "--column", "P_SKATO"], 3, "It has 'P'"),
        (["manhattan", "made.tsv", "--column", "BETA"], 2, "not a column of p-values"),
        (["manhattan", "made.tsv", "--threshold", 7.3], 2, "--threshold 7.3"),
        (["manhattan", "made.tsv", "--width", 60, "--dpi", 1200], 2, "pixels"),
        (["qq", "made.tsv", "--maf-bins", "1%"], 2, "'1%'"),
        (["region", "made.tsv", "--snp", "v"], 3, "named 'v'"),
        (["region", "made.tsv", "--chr", 5], 3, "are '1'"),
        (["region", "made.tsv", "--from-bp", 5], 2, "--chr"),
    ],
)
def test_refusals(survscan, words, code, naming):
    variants([1, 2])
    variants([np.nan], "empty.tsv")
    variants([1, 2], "edited.tsv", P=["0.1", "2"])
    assert survscan.call("plot", *words, *["--out", "picture.png"] * ("--out" not in words)) == code
    assert naming in survscan.messages and not list(Path().glob("picture*"))
