"""The peaks from which the search for a start sets out."""

import numpy as np
import pytest
from scipy.ndimage import maximum_filter

from mrblat.inference.search.start import _strongest_peaks

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("shape", [(40, 9), (1, 30), (30, 1), (2, 2)])
def test_the_peaks_are_those_of_scipys_filter(shape):
    power = np.random.default_rng(0).exponential(size=shape)
    expected = np.sort(power[power == maximum_filter(power, 3)])[::-1][:6]
    np.testing.assert_array_equal(power.ravel()[_strongest_peaks(power)], expected)
