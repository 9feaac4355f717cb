import math

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle.inference.summaries.histograms import Histograms

VALUES = st.one_of(st.integers(0, 5), st.floats(-1e6, 1e6, width=32), st.just(math.nan))
CELLS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 1), VALUES, VALUES), max_size=60)


@settings(max_examples=40)
@given(CELLS)
def test_every_measured_cell_is_in_one_bin_and_a_miss_is_in_none_of_theirs(cells):
    cells = [(0, 0, 1.0, 1.0), *cells]
    data = torch.full((len(cells), 31, 2), math.nan)
    for i, (row, _, *values) in enumerate(cells):
        data[i, row] = torch.tensor(values)
    histograms = Histograms(data, [kind for _, kind, *_ in cells])
    assert histograms.observed.sum() == (~data.isnan()).any(2).any(1).sum()
    assert histograms.shapes().isfinite().all()
    for part, observed in zip(histograms.parts, histograms.observed, strict=True):
        assert len({cells[i][1] for i in part.cells}) == 1
        misses = part.bins_of(torch.tensor([[math.nan, math.nan], [1e30, 1e30], [-1e30, -1e30]]))
        assert misses[0] == 0 != misses[1] != misses[2]
        assert not observed[misses].any()
