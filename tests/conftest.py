import re
import zlib
from collections import Counter

import matplotlib
import pytest
from matplotlib import pyplot

matplotlib.use("Agg")

# A quick run keeps a test's first case, and then one case in this many. Tests with hundreds of
# cases have cheap ones, so several of those cost little.
QUICK_STRIDE = 20
# These tests repeat one costly check over many families or estimators. The usual run keeps about a
# third of their cases, so that CI takes under twenty minutes.
SAMPLED_TESTS = {
    "test_a_dask_cluster_is_sent_the_rows_once",
    "test_a_fresh_process_predicts_and_summarises",
    "test_a_parameter_at_its_limit_gives_the_limiting_model",
    "test_a_pickle_does_not_grow_with_the_sample",
    "test_a_search_cut_short_is_right_or_says_so",
    "test_an_interaction_is_kept_only_with_its_main_effects",
    "test_any_other_pair_is_fitted_soundly",
    "test_any_small_table_gives_finite_output_or_a_clear_error",
    "test_consistency_for_counts",
    "test_cross_validation_on_ordinary_input_is_quiet",
    "test_cross_validation_sees_through_strong_heteroscedasticity",
    "test_effects_are_selected_with_the_columns",
    "test_every_family_agrees_with_predict",
    "test_every_family_gives_a_consistent_mixture",
    "test_every_family_gives_the_fit_in_memory",
    "test_every_family_has_effects_in_both_parts",
    "test_every_family_recovers_curves_in_both_parts",
    "test_every_part_is_selected",
    "test_every_pass_keeps_the_same_rows_of_a_shuffle",
    "test_intervals_cover_and_uncertainty_widens_them",
    "test_lambda_shape_is_tuned_apart_from_the_others",
    "test_links_are_averaged_over_a_new_level_and_clipped",
    "test_monotone_curves_hold_between_and_beyond_the_data",
    "test_n_jobs_changes_nothing",
    "test_n_jobs_changes_nothing_without_a_backend",
    "test_refinement_reaches_the_best_of_all_subsets",
    "test_reml_raises_the_dispersion_a_little",
    "test_rows_stay_paired_after_a_shuffle",
    "test_saved_models_of_every_estimator_are_exported",
    "test_selection_terms_and_offsets",
    "test_skops_round_trip",
    "test_solutions_meet_their_optimality_conditions",
    "test_sparse_fits_find_the_columns_among_more_than_there_are_rows",
    "test_standard_errors_match_the_spread_of_the_estimates",
    "test_tests_hold_their_level_at_small_counts",
    "test_the_dispersion_does_not_collapse_on_skewed_columns",
    "test_the_widened_distribution_agrees_with_the_intervals",
    "test_units_and_orders_do_not_matter",
    "test_units_and_origins_do_not_matter",
    "test_var_weights_describe_an_average_of_units",
    "test_weights_are_repetition",
    "test_wrong_entries_in_x_are_set_aside",
}
# Only --all runs the tests whose names match this, each of which takes over 15 seconds. The last
# lines are scikit-learn's checks that refit an estimator for every format of X, which the other
# estimators still go through.
EXHAUSTIVE_TESTS = re.compile(
    r"test_selection_is_not_held_at_a_lower_maximum_of_the_same_columns"
    r"|test_memory_and_pickles_grow_linearly_with_the_levels"
    r"|test_a_cluster_that_loses_a_worker_gives_the_same_fit"
    r"|test_rows_stay_paired_after_a_shuffle_on_a_cluster"
    r"|test_code_blocks_print_what_the_page_shows\[(cluster|selection)\.md"
    r"|test_estimator_checks\[(AutoDispersion|.*lambda_mean).*-check_"
    r"(estimator_sparse_(array|matrix)|sample_weight_equivalence_on_sparse|regressor_data_not)"
)


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help="leave out the tests marked slow, and most cases of each parametrised test",
    )
    parser.addoption("--all", action="store_true", help="run the costliest tests and every case")


def is_kept(item, case_number, is_quick):
    name = item.name.partition("[")[0]
    if EXHAUSTIVE_TESTS.match(item.name):
        return False
    if is_quick:
        return not item.get_closest_marker("slow") and case_number % QUICK_STRIDE == 0
    # A checksum picks the cases, because a stride could fall on the same estimator every time.
    is_drawn = case_number == 0 or zlib.crc32(str(case_number).encode()) % 3 == 0
    return is_drawn or name not in SAMPLED_TESTS


def pytest_collection_modifyitems(config, items):
    if config.getoption("all"):
        return
    cases_seen = Counter()
    kept = []
    left_out = []
    for item in items:
        test = item.nodeid.partition("[")[0]
        if is_kept(item, cases_seen[test], config.getoption("quick")):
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
