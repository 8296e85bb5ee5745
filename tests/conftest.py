from collections import Counter

import matplotlib
import pytest
from matplotlib import pyplot

matplotlib.use("Agg")

# A quick run keeps a test's first case, and then one case in this many. Tests with hundreds of
# cases have cheap ones, so several of those cost little.
QUICK_STRIDE = 20
# These tests count as slow, like those that carry the mark.
SLOW_TESTS = {
    "test_a_useless_spline_has_a_uniform_p_value_and_a_useful_one_is_found",
    "test_bands_cover_a_curve_that_is_smoothed_hard",
    "test_sparse_fits_find_the_columns_among_more_than_there_are_rows",
    "test_standard_errors_match_the_spread_of_the_estimates",
    "test_counts_with_many_zeros_fall_back_on_a_simpler_dispersion",
    "test_bands_cover_the_true_curve",
}


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help="leave out the tests marked slow, and most cases of each parametrised test",
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    cases_seen = Counter()
    kept = []
    left_out = []
    for item in items:
        if item.get_closest_marker("slow") or item.name.partition("[")[0] in SLOW_TESTS:
            left_out.append(item)
            continue
        test = item.nodeid.partition("[")[0]
        if cases_seen[test] % QUICK_STRIDE == 0:
            kept.append(item)
        else:
            left_out.append(item)
        cases_seen[test] += 1
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
