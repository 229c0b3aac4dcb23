"""Writing genotypes as pgen, BGEN and VCF, by other code than the one that reads them."""

import functools
import warnings
from pathlib import Path

import cyvcf2
import numpy as np
import pgenlib
from bgen import BgenWriter

from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.study.variants.genotype_source import GenotypeSource

VCF_HEADER = "\n".join(
    [
        "##fileformat=VCFv4.2",
        *(f"##contig=<ID={name}>" for name in ("1", "2", "X", "Y", "MT")),
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">',
        '##FORMAT=<ID=GP,Number=G,Type=Float,Description="Probabilities">',
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT",
    ]
)


def names(people):
    return [f"p{i}" for i in range(people)]


def imputed(rng, genotypes, doubt=0.3):
    """Dosages near these calls, in steps that every format holds nearly exactly."""
    moved = genotypes + rng.normal(0, doubt, genotypes.shape) * (rng.random(genotypes.shape) < 0.5)
    return np.round(moved.clip(0, 2) * 64) / 64


def write_pgen(prefix, dosages, ids=None, chromosome="1"):
    """People by variants, with the names that `write_genotypes` gives."""
    people, variants = dosages.shape
    rows, soft = np.ascontiguousarray(np.nan_to_num(dosages.T, nan=-9)), bool((dosages % 1 > 0).any())
    with pgenlib.PgenWriter(f"{prefix}.pgen".encode(), people, variants, False, dosage_present=soft) as writer:
        writer.append_dosages_batch(rows) if soft else writer.append_biallelic_batch(rows.astype(np.int8))
    lines = (f"{chromosome}\t{j + 1}\tv{j + 1}\tG\tA\n" for j in range(variants))
    Path(f"{prefix}.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
    Path(f"{prefix}.psam").write_text("#IID\n" + "".join(f"{name}\n" for name in ids or names(people)))
    return ["--pfile", prefix]


def probabilities(dosages):
    return np.column_stack([(1 - dosages).clip(0), 1 - abs(dosages - 1), (dosages - 1).clip(0)])


def write_records(path, records, people, index=False, **settings):
    """Each is a dictionary of what differs from a plain variant."""
    with warnings.catch_warnings(action="ignore"), BgenWriter(path, people, **settings) as writer:
        for j, record in enumerate(records):
            plain = {"varid": "", "rsid": f"v{j + 1}", "chrom": "1", "pos": j + 1, "alleles": ["G", "A"]}
            writer.add_variant(**plain | record)
    if not index:
        Path(f"{path}.bgi").unlink()
    return ["--bgen", path]


def write_bgen(path, dosages, bits=24, **settings):
    records = ({"genotypes": probabilities(column), "bit_depth": bits} for column in dosages.T)
    return write_records(path, records, len(dosages), **{"samples": names(len(dosages))} | settings)


def vcf_text(records, people):
    """A record is its chromosome, ALT, FORMAT and genotypes, with spaces between."""
    lines = ["\t".join([VCF_HEADER, *names(people)])]
    for j, record in enumerate(records):
        chromosome, alternatives, *rest = record.split()
        lines.append("\t".join([chromosome, str(j + 1), f"v{j + 1}", "G", alternatives, ".", ".", ".", *rest]))
    return "\n".join(lines) + "\n"


def write_vcf(path, dosages, field=None):
    @functools.cache  # there are many cells, and few dosages
    def cell(dosage):
        if np.isnan(dosage):
            return "./." + ":." * bool(field)
        call = ("0/0", "0|1", "1/1")[round(dosage)]
        chances = probabilities(np.array([dosage]))[0]
        return call + {None: "", "DS": f":{dosage}", "GP": ":{},{},{}".format(*chances)}[field]

    layout = f"GT:{field}" if field else "GT"
    Path(path).write_text(vcf_text((f"1 A {layout} {' '.join(map(cell, x))}" for x in dosages.T), len(dosages)))
    return ["--vcf", path, *(["--dosage", field] if field else [])]


def converted(path, target, mode):
    """By htslib: wz is bgzip's form, wb a BCF, and wb0 one that is stored without compression."""
    reader = cyvcf2.VCF(str(path))
    writer = cyvcf2.Writer(str(target), reader, mode)
    writer.write_header()
    for record in reader:
        writer.write_record(record)
    writer.close()
    return target


def opened(option, path, **settings):
    return GenotypeSource(option, str(path), **settings).open()


def all_calls(genotypes):
    people = len(genotypes.people)
    return genotypes.calls(
        np.arange(genotypes.variant_count), AnalysedPeople(np.arange(people), people, np.ones(people, bool))
    )


def matrix(genotypes):
    """Variants by people, with NaN for a missing call."""
    calls = all_calls(genotypes)
    values = np.tile([2.0, np.nan, 1.0, 0.0], (len(calls), 1))
    return GenotypeColumns(calls, values).matrix(calls.sample.positions, centred=False).T


def listed(genotypes):
    (block,) = genotypes.all_variants()
    words = (x.to_list() for x in (block.chromosome, block.name, block.effect_allele, block.other_allele))
    return [b" ".join(row).decode(errors="replace") + f" {at}" for *row, at in zip(*words, block.position, strict=True)]
