"""The levels at which hypotheses are tested, and the thresholds that follow from them."""

from scipy.special import chdtri

# The chance of a false alarm in a test that users see, or that only prolongs a search.
TEST_LEVEL = 0.01
# The same for a test that changes the model, or that a search repeats about ten times.
STRICT_LEVEL = 0.001
# For calling a residual coloured where that changes the method: any real one is slightly so.
COLOURED_LEVEL = 1e-4


def chi_square(degrees: float, level: float = STRICT_LEVEL) -> float:
    """Return the fall in cost, in noise variances, that spare parameters exceed at this level."""
    return float(chdtri(max(degrees, 1), level))
