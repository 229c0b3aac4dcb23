"""The four codes of a hard call, as PLINK's .bed files have them. Copies are those of the effect allele.

An array that is "by code" has a last axis of length 4, which these constants index.
"""

import numpy as np

TWO_COPIES_CODE = 0
MISSING_CODE = 1
ONE_COPY_CODE = 2
NO_COPIES_CODE = 3
CODE_COUNT = 4

# By code: whether it stands for a genotype, and not for a missing call.
CODE_IS_CALLED = np.arange(CODE_COUNT) != MISSING_CODE
# By code: the copies of the effect allele.
COPIES_BY_CODE = np.array([2.0, np.nan, 1.0, 0.0])
# The codes of no, one and two copies.
CODE_BY_COPIES = np.array([NO_COPIES_CODE, ONE_COPY_CODE, TWO_COPIES_CODE])
