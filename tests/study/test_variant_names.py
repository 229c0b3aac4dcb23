"""Variants that are named by place, or by an ID with a comma, against the same variants under plain IDs."""

from pathlib import Path

import numpy as np
import pytest

import survscan as api
from tests.genome import split, tables
from tests.genotype_files import write_bgen, write_pgen, write_vcf
from tests.studies import read_table, write_study

IDS = ["rs1", "rs2", "rs2", "rs3,rs4", ".", "x_A/C,G"]
PLACES = ["19:100:C:T", "19:200:C:A", "19:200:C:T", "19:300:C:T", "19:400:C:T", "19:500:C:G"]
OUTCOME = ["--pheno", "made.pheno", "--time", "time", "--event", "event"]
PLAIN = ["--bfile", "made", *OUTCOME]
ODD = ["--bfile", "odd", *OUTCOME]


@pytest.fixture(autouse=True)
def study():
    """The filesets `made`, whose IDs are v1 to v6, and `odd`, which has IDS."""
    rng = np.random.default_rng(1)
    write_study(rng.binomial(2, 0.3, (120, 6)), time=rng.exponential(size=120), event=rng.integers(0, 2, 120))
    for suffix in ("bed", "fam"):
        Path(f"odd.{suffix}").write_bytes(Path(f"made.{suffix}").read_bytes())
    for prefix, ids in ("made", [f"v{k}" for k in range(1, 7)]), ("odd", IDS):
        fields = zip(ids, (place.split(":") for place in PLACES), strict=True)
        lines = (f"{chrom}\t{name}\t0\t{pos}\t{alt}\t{ref}\n" for name, (chrom, pos, ref, alt) in fields)
        written("".join(lines), f"{prefix}.bim")


def written(text, name="file"):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize(
    ("names", "plain"),
    [
        ("19:200:C:T", "v3"),
        ("chr19:400:t:c,rs1", "v5,v1"),
        ("rs1,19:200_C/A,T", "v1,v2,v3"),
        ("rs3,rs4", "v4"),
        ("rs1,x_A/C,G,rs3,rs4", "v1,v6,v4"),
    ],
)
def test_condition(survscan, names, plain):
    want = survscan.table("null", *PLAIN, "--condition", plain).BETA
    assert survscan.table("null", *ODD, "--condition", names).BETA.equals(want)
    assert survscan.table("null", *ODD, "--condition-list", written(f"{names}\n")).BETA.equals(want)


@pytest.mark.parametrize("text", ["SNP\nrs3,rs4\n19:200:C:A\n", "SNP\tID\tP\nrs3,rs4\ta\t0.1\n19:200:C:A\tb\t0.2\n"])
def test_condition_list_keeps_its_order_after_condition(survscan, text):
    terms = survscan.table("null", *ODD, "--condition", "rs1", "--condition-list", written(text)).TERM
    assert list(terms) == ["rs1", "rs3,rs4", "19:200:C:A"]


def test_condition_in_python():
    study = {"bfile": "odd", "pheno": "made.pheno", "time": "time", "event": "event"}
    names = ["rs3,rs4", "19:400:C:T"]
    assert list(api.null(**study, condition=names).TERM) == list(api.null(**study, condition_list=names).TERM) == names


def test_names_that_stand_for_no_variant_or_for_several(survscan):
    survscan.refuses(*ODD, "--condition", "rs2", code=3, naming=["'19:200:C:A', '19:200:C:T'"])
    survscan.refuses(*ODD, "--condition", "19:200:C:G", code=3, naming=["ID or place '19:200:C:G'"])
    survscan.refuses(*ODD, "--condition-list", written("SNP\n"), code=3, naming=["file", "no variant"])


def test_a_region_with_one_variant_under_two_names(survscan):
    survscan.refuses(*ODD, "--snps", "rs1,19:100:C:T", command="haplo", code=2, naming=["twice"])


def test_extract_and_exclude(survscan):
    written("rs1\n19:200:C:T\nchr19_400_C_T\n20:300:C:T\n")
    assert list(survscan.assoc(*ODD, "--extract", "file").POS) == [100, 200, 400]
    assert "1 IDs in file are not in" in survscan.messages
    assert list(survscan.assoc(*ODD, "--exclude", "file").EFFECT_ALLELE) == ["A", "T", "G"]


@pytest.mark.parametrize(
    "text",
    [
        "G\t19:200_C/A,T\trs3,rs4\n",
        "G var 19:200:C:A,T rs3,rs4\nG anno lof lof\n",
        "G,19:200_C/A,T,19:300_C/T\n",
        "G 19 200 19:200:C:A,T,rs3,rs4\n",
        "G 19:200:C:A,T\nG 19:300:C:T\n",
    ],
)
def test_sets(survscan, text):
    want = survscan.sets(*PLAIN, "--sets", written("G v2\nG v3\nG v4\n"))
    assert survscan.sets(*ODD, "--sets", written(text)).equals(want)


def test_weights(survscan):
    options = [*ODD, "--window", 6, "--weights", "file"]
    written("rs1 2\n19:200:C:T 3\n")
    survscan.sets(*options, "--list-variants")
    assert list(read_table("run.sets.variants.tsv").WEIGHT) == [2, 3]
    written("rs1 2\n19:100:C:T 3\n")
    survscan.sets(*options, "--list-variants")
    assert list(read_table("run.sets.variants.tsv").WEIGHT) == [2]
    assert "Warning: file: the weights of '19:100:C:T' are not used" in survscan.messages


def test_haplotypes_are_spelled_in_the_order_of_the_names(survscan):
    want = survscan.table("haplo", *PLAIN, "--snps", "v5,v2")
    assert survscan.table("haplo", *ODD, "--snps", "19:400:C:T,19:200:C:A").equals(want)
    assert "TA" in set(want.HAPLOTYPE)


NAMES = {"place": PLACES, "missing": [IDS[0], *PLACES[1:3], IDS[3], PLACES[4], IDS[5]]}


@pytest.mark.parametrize("rule", NAMES)
@pytest.mark.parametrize(
    ("scan", "suffix"),
    [
        ("assoc --coding dominant", "tsv"),
        ("assoc --mac 999", "skipped.tsv"),
        ("permute --resamples 20", "tsv"),
        ("curves --resamples 5", "tsv"),
        ("sets --window 3 --list-variants", "variants.tsv"),
        ("sets --window 3 --mac 999", "skipped.tsv"),
        ("haplo --window 2", "variants.tsv"),
    ],
)
def test_variant_ids_of_a_scan(survscan, scan, suffix, rule):
    command, *options = scan.split()
    survscan.table(command, *ODD, *options, "--variant-ids", rule)
    assert list(read_table(f"run.{command}.{suffix}").SNP) == NAMES[rule]


@pytest.mark.parametrize("source", ["--pfile x", "--bgen x.bgen", "--vcf x.vcf --dosage DS"])
def test_variant_ids_in_other_formats(survscan, source):
    dosages = np.linspace(0, 2, 240).reshape(120, 2)
    write_pgen("x", dosages)
    write_bgen("x.bgen", dosages)
    write_vcf("x.vcf", dosages, "DS")
    options = [*source.split(), *OUTCOME]
    rows = survscan.assoc(*options)
    places = [f"{row.CHR}:{row.POS}:{row.OTHER_ALLELE}:{row.EFFECT_ALLELE}" for row in rows.itertuples()]
    assert survscan.assoc(*options, "--variant-ids", "missing").equals(rows)
    assert list(survscan.assoc(*options, "--variant-ids", "place", "--extract", written(places[1])).SNP) == places[1:]


def test_variant_ids_in_parts_and_with_lists(survscan):
    scan = ["assoc", "--exclude", written("19:200:C:A\nrs1\n"), "--variant-ids", "missing"]
    assert list(survscan.table(*scan, *ODD).SNP) == NAMES["missing"][2:]
    parts = split(survscan, *scan, count=2, study=ODD)
    survscan.does("merge", *parts, "--out", "merged")
    assert tables("merged.assoc") == tables("run.assoc")
    survscan.does(*scan[:3], *ODD, "--parallel", 1, 2, "--out", "part")
    survscan.refuses(*parts, command="merge", code=3, naming=["--variant-ids"])


def test_list_variants_names_a_variant_with_no_id(survscan):
    survscan.sets(*ODD, "--window", 6, "--list-variants")
    assert list(read_table("run.sets.variants.tsv").SNP) == [*IDS[:4], PLACES[4], IDS[5]]


@pytest.mark.parametrize("kind", ["ldsc", "metal", "plink"])
def test_export(survscan, kind):
    def exported(table, *options):
        survscan.does("export", table, "--format", kind, *options, "--out", "out.tsv")
        return read_table("out.tsv")

    survscan.assoc(*PLAIN, out="plain")
    survscan.assoc(*ODD)
    want = exported("plain.assoc.tsv")
    for rule, names in NAMES.items():
        assert exported("run.assoc.tsv", "--variant-ids", rule).equals(want.assign(**{want.columns[0]: names}))
        assert "Left out" not in survscan.messages
    assert "rs2" not in set(exported("run.assoc.tsv").iloc[:, 0])
    assert "on line 3. --variant-ids missing" in survscan.messages


def test_export_where_variant_ids_cannot_serve(survscan):
    survscan.assoc(*ODD, "--coding", "dominant")
    options = ["run.assoc.tsv", "--variant-ids", "place", "--format"]
    survscan.refuses(*options, "gwas-ssf", command="export", code=2, naming=["--variant-ids"])
    survscan.does("export", *options, "plink", "--out", "out.tsv")
    assert "which allele is REF" in survscan.messages
