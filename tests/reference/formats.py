"""Write testdata/imputed: one simulated study in each format that plink2 exports, and plink2's counts of it."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

FOLDER = Path("testdata/imputed")
PEOPLE = 61
CHROMOSOMES = ["1"] * 8 + ["PAR1"] * 2 + ["X"] * 4 + ["Y"] * 2 + ["MT"] * 2
EXPORTS = {
    "v11": ["bgen-1.1", "ref-first"],
    "v12": ["bgen-1.2", "bits=16", "ref-first"],
    "v13": ["bgen-1.3", "bits=13"],
    "ds": ["vcf", "bgz", "vcf-dosage=DS"],
    "forced": ["bcf", "vcf-dosage=DS-force"],
    "gp": ["vcf", "bgz", "vcf-dosage=GP"],
}


def plink2(*arguments):
    subprocess.run(["plink2", *map(str, arguments)], check=True, capture_output=True)


def cell(rng, copies, frequency):
    if not copies or rng.random() < 0.05:
        return "/".join("." * max(copies, 1)) + ":."
    alleles = rng.binomial(1, frequency, copies)
    dosage = abs(alleles - rng.choice([0, 0.04, 0.3], copies)).sum()
    return f"{'|'.join(map(str, alleles))}:{dosage:.3f}"


def main():
    rng = np.random.default_rng(11)
    male = rng.random(PEOPLE) < 0.5
    copies = {"X": 2 - male, "Y": 1 * male, "MT": np.ones(PEOPLE, int)}
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">']
    lines.append("#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(f"F{i // 2}_p{i}" for i in range(PEOPLE)))
    for j, chromosome in enumerate(CHROMOSOMES):
        frequency = rng.uniform(0.15, 0.8)
        cells = (cell(rng, int(own), frequency) for own in copies.get(chromosome, [2] * PEOPLE))
        position = 5_000_000 + j if chromosome == "X" else 100_000 + j
        lines.append(f"{chromosome} {position} v{j + 1} G A . . . GT:DS {' '.join(cells)}")
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        vcf, sexes, study = Path(scratch, "in.vcf"), Path(scratch, "sexes"), FOLDER / "study"
        vcf.write_text("\n".join(lines).replace(" ", "\t") + "\n")
        sexes.write_text("".join(f"F{i // 2} p{i} {2 - own}\n" for i, own in enumerate(male)))
        plink2("--vcf", vcf, "dosage=DS", "--id-delim", "--update-sex", sexes, "--make-pgen", "vzs", "--out", study)
    source = "--pfile", study, "vzs"
    for name, export in EXPORTS.items():
        plink2(*source, "--export", *export, "--out", FOLDER / name)
    plink2(*source, "--export", "Av", "--out", study)
    plink2(*source, "--freq", "cols=altfreq,nobs", "--out", study)
    plink2(*source, "--chr", "1", "--freq", "cols=machr2", "--out", FOLDER / "autosomal")
    plink2(*source, "--make-bed", "--out", FOLDER / "hard")
    for spare in (*FOLDER.glob("*.log"), FOLDER / "v11.sample", FOLDER / "v13.sample"):
        spare.unlink()
    (FOLDER / "VERSION").write_bytes(subprocess.run(["plink2", "--version"], capture_output=True, check=True).stdout)


if __name__ == "__main__":
    main()
