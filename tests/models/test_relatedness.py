import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array, csgraph

from survscan.models.relatedness import Relatedness


@given(st.sets(st.tuples(st.integers(0, 29), st.integers(0, 29)), max_size=60))
def test_families_are_the_connected_blocks(edges):
    first, second = np.array(sorted({(min(e), max(e)) for e in edges if e[0] != e[1]}), np.int64).reshape(-1, 2).T
    label = csgraph.connected_components(coo_array((np.ones(len(first)), (first, second)), (30, 30)), directed=False)[1]
    together, got = label[:, None] == label, Relatedness(30, first, second, np.ones(len(first)))
    assert list(got.family) == list(together.argmax(axis=1))
    assert list(got.family_size) == list(together.sum(axis=1))
