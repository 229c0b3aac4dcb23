"""Whatever happens to a genotype file, the result is calls from 0 to 2, or an error that names a file."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survscan.errors import InputError
from tests.genotype_files import converted, listed, matrix, opened, write_bgen
from tests.studies import TESTDATA

# The file to damage, and how it is read. The uncompressed ones have no checksum to stop a change early.
CASES = {
    "v11.bgen": ("--bgen", "v11.bgen", {"sample": "v12.sample"}),
    "v13.bgen": ("--bgen", "v13.bgen", {}),
    "raw.bgen": ("--bgen", "raw.bgen", {}),
    "raw.bgen.bgi": ("--bgen", "raw.bgen", {}),
    "v12.sample": ("--bgen", "v12.bgen", {"sample": "v12.sample"}),
    "ds.vcf.gz": ("--vcf", "ds.vcf.gz", {}),
    "ds.vcf": ("--vcf", "ds.vcf", {"dosage": "DS"}),
    "gp.vcf": ("--vcf", "gp.vcf", {"dosage": "GP"}),
    "raw.bcf": ("--vcf", "raw.bcf", {"dosage": "DS"}),
    "study.psam": ("--pfile", "study", {}),
    "hard.bim": ("--bfile", "hard", {}),
    "hard.fam": ("--bfile", "hard", {}),
}
PIECES = st.binary(max_size=4) | st.sampled_from([b"\t", b"\n", b":", b",", b".", b"/", b"\0", b"\xff" * 4, b"9" * 30])
EDITS = st.lists(st.tuples(st.floats(0, 1), PIECES, st.sampled_from([None, None, 0, 1, 10**6])), min_size=1, max_size=3)


def write_sound_files():
    shutil.copytree(TESTDATA / "imputed", ".", dirs_exist_ok=True)
    converted("ds.vcf.gz", "ds.vcf", "w")
    converted("gp.vcf.gz", "gp.vcf", "w")
    converted("forced.bcf", "raw.bcf", "wbu")
    write_bgen("raw.bgen", np.linspace(0, 2, 30).reshape(5, 6), 8, compression=None, index=True)


@pytest.mark.parametrize("name", CASES)
def test_any_damage(write_once, name):
    write_once(write_sound_files)
    option, path, reading = CASES[name]
    sound = Path(name).read_bytes()
    assert matrix(opened(option, path, **reading)).size  # or every change would be refused, and pass

    @given(EDITS)
    @settings(max_examples=150)
    def check(edits):
        content = bytearray(sound)
        for share, piece, lost in edits:
            at = int(share * len(content))
            content[at : at + (len(piece) if lost is None else lost)] = piece
        Path(name).write_bytes(content)
        try:
            genotypes = opened(option, path, **reading)
            values = matrix(genotypes)
        except InputError as error:
            assert path.partition(".")[0] in str(error)
        else:
            assert values.shape == (len(listed(genotypes)), len(genotypes.people))
            assert not (abs(values - 1) > 1).any()

    check()
