"""The weight of each path in the improved staggered actions. Nothing here needs Numba."""

PATHS = ("link", "staple3", "staple5", "staple7", "lepage", "naik")
PATH_LENGTHS = (1, 3, 5, 7, 5, 3)

ASQTAD = (5 / 8, 1 / 16, 1 / 64, 1 / 384, -1 / 16, -1 / 24)
HISQ_FIRST_LEVEL = (1 / 8, 1 / 16, 1 / 64, 1 / 384, 0.0)
HISQ_SECOND_LEVEL = (1.0, 1 / 16, 1 / 64, 1 / 384, -1 / 8, -1 / 24)


def tree_level_epsilon(mass: float) -> float:
    """The correction of Naik's term that makes a heavy quark's speed of light 1."""
    series = -27 / 40, 327 / 1120, -15607 / 268800, -73697 / 3942400
    return sum(term * mass ** (2 * order) for order, term in enumerate(series, 1))
