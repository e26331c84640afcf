import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slhmc_cli.errors import InputError
from slhmc_cli.quarks.rational import approximate, approximate_within, relative_error


@settings(max_examples=15)
@given(
    st.sampled_from([-0.75, -0.5, -0.25, 0.125, 0.25, 0.375]),
    st.floats(-3, 2),
    st.sampled_from([1e-5, 1e-11]),
)
def test_the_error_holds_on_the_whole_spectrum(power, log_mass, error):
    low = 100**log_mass
    fractions = approximate_within(power, low, low + 16, error)
    x = np.geomspace(low, low + 16, 20_001)
    assert np.abs(fractions(x) / x**power - 1).max() <= 1.01 * error
    assert (np.diff(fractions.shifts, prepend=0) > 0).all()


def test_the_inverse_square_root_is_minimax():
    x = np.geomspace(0.01, 16.01, 200_001)
    error = approximate(-0.5, 0.01, 16.01, 4)(x) * x**0.5 - 1
    peaks = np.abs(error[1:-1][np.diff(np.sign(np.diff(error))) != 0])
    assert len(peaks) == 8
    np.testing.assert_allclose(
        peaks, relative_error(approximate(-0.5, 0.01, 16.01, 4), -0.5, 0.01, 16.01), rtol=1e-3
    )


def test_an_unreachable_error_is_refused():
    with pytest.raises(InputError, match="rational_error"):
        approximate_within(0.375, 1e-12, 16, 1e-14)
