import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from ivotr.frames.fingerprints import repeated_share, row_hashes


@given(st.lists(st.integers(0, 8), min_size=1, max_size=12))
def test_the_share_of_twins_is_what_pandas_counts(values):
    expected = pd.Series(values).duplicated(keep=False).mean()
    assert repeated_share(np.array(values, dtype=np.uint64)) == expected


def test_a_row_hashes_alike_wherever_it_stands_in_a_tall_table():
    columns = np.random.default_rng(0).integers(2**63, size=(3, 40_000), dtype=np.uint64)
    assert (row_hashes(columns, 40_000)[-10:] == row_hashes(columns[:, -10:], 10)).all()
