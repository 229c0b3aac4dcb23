"""`make verify`: seeded simulations, which write docs/validation.md."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy loads: the work is spread over processes

import argparse
import multiprocessing
import pickle
import sys
import time
from pathlib import Path

from tests.verify import (
    assoc_size,
    curves,
    curves_permutation,
    curves_size,
    dosage_size,
    effect_sizes,
    family_power,
    family_rare,
    family_size,
    familywise,
    familywise_limits,
    haplotypes,
    prediction,
    rank_limits,
    rank_power,
    rank_test,
    rare_sets,
    simreg_default,
    simreg_power,
    simreg_size,
    variant_tails,
    variant_tests,
    wrong_models,
)

# Each has a TITLE, `simulate(pool)`, and `report(results)`, which gives the text of its section.
SECTIONS = {
    "assoc-size": assoc_size,
    "wrong-models": wrong_models,
    "effect-sizes": effect_sizes,
    "variant-tests": variant_tests,
    "variant-tails": variant_tails,
    "familywise": familywise,
    "familywise-limits": familywise_limits,
    "rare-sets": rare_sets,
    "dosage-size": dosage_size,
    "simreg-size": simreg_size,
    "simreg-default": simreg_default,
    "simreg-power": simreg_power,
    "family-size": family_size,
    "family-power": family_power,
    "family-rare": family_rare,
    "rank": rank_test,
    "rank-power": rank_power,
    "rank-limits": rank_limits,
    "curves": curves,
    "curves-size": curves_size,
    "curves-permutation": curves_permutation,
    "haplotypes": haplotypes,
    "prediction": prediction,
}
PAGE = Path(__file__).parents[2] / "docs" / "validation.md"
HEAD = """# Validation

`make verify` writes this page from seeded simulations, which call the code behind the commands. `± x` is a Monte
Carlo standard error. Replicates that share a draw of the outcomes are not independent, so errors come from the spread
between draws.
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="keep the other sections")
    parser.add_argument("--folder", type=Path, default=Path("verify"), help="where the raw results are kept")
    parser.add_argument("--reuse", action="store_true", help="write the text again from the raw results")
    asked = parser.parse_args()
    asked.folder.mkdir(parents=True, exist_ok=True)
    for name in asked.only:
        raw, start = asked.folder / f"{name}.pickle", time.monotonic()
        if not asked.reuse:
            with multiprocessing.Pool(len(os.sched_getaffinity(0))) as pool:
                raw.write_bytes(pickle.dumps(SECTIONS[name].simulate(pool)))
        write_section(SECTIONS[name].TITLE, SECTIONS[name].report(pickle.loads(raw.read_bytes())))
        print(f"{name}: {time.monotonic() - start:.0f} s", file=sys.stderr)


def write_section(title, text):
    parts = PAGE.read_text().split("\n## ")[1:] if PAGE.exists() else []
    bodies = dict(part.split("\n\n", 1) for part in parts) | {title: text.strip() + "\n"}
    titles = [section.TITLE for section in SECTIONS.values() if section.TITLE in bodies]
    PAGE.write_text(HEAD + "".join(f"\n## {title}\n\n{bodies[title]}" for title in titles))


if __name__ == "__main__":
    main()
