import pickle

import numpy as np
import pandas as pd
import pytest
from laws import LAWS, coefficients, settings, simulate, standard_errors
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RobustDERegressor as Robust
from dispreg import Spline, families, nested_test, plotting
from dispreg._distributions.links import LINKS
from dispreg._inference.robust import weighted_chi_square_tail
from dispreg._objective.likelihood import Likelihood, Response
from dispreg._objective.robust import RobustLikelihood
from dispreg._objective.robust_psi import Psi

FAMILIES = ["normal", "gamma", "inverse_gaussian", "lognormal", "double_poisson", "double_binomial"]
PSIS = ["tukey", "huber", "huber_squared"]
TRUE = {"mean_features": [0, 1], "dispersion_features": [2]}


def spoiled(y, fraction=0.1):
    return np.where(np.arange(len(y)) < fraction * len(y), 10 * y + 10, y)


@pytest.mark.parametrize(
    "psi",
    [Psi("tukey", (4.0, 5.0)), Psi("huber", (1.3, 1.9)), Psi("huber_squared", (1.5, 1.9))],
    ids=PSIS,
)
@pytest.mark.parametrize(
    ("name", "mu", "phi", "units", "error"),
    [
        ("normal", 3, 2, 1, 1e-6),
        ("lognormal", 3, 2, 1, 1e-6),
        ("gamma", 3, 0.02, 1, 1e-6),
        ("gamma", 3, 1.7, 2, 1e-6),
        ("inverse_gaussian", 3, 0.4, 1, 1e-6),
        ("double_poisson", 0.02, 1.5, 1, 1e-9),
        ("double_poisson", 7, 0.2, 3, 1e-9),
        ("double_poisson", 100, 25, 1, 2e-4),
        ("double_poisson", 2e6, 9, 1, 2e-4),
        ("double_binomial", 0.9, 3, 12, 1e-9),
        ("double_binomial", 0.3, 8, 50_000, 2e-4),
    ],
)
def test_estimating_functions_have_mean_zero(name, mu, phi, units, error, psi):
    if LAWS[name].discrete:
        reach = 12 * np.sqrt(phi * mu * units) + 60 * phi
        top = units if name == "double_binomial" else np.inf
        y = np.arange(max(round(mu * units - reach), 0), min(mu * units + reach, top + 1)) / units
        log_mass = LAWS[name].logpdf(y, mu, phi, units)
    else:
        grid = np.linspace(-20, 16, 60_001)
        y = grid if name == "normal" else np.exp(grid)
        log_mass = LAWS[name].logpdf(y, mu, phi, units) + (name != "normal") * grid
    response = Response(families.BY_NAME[name](), LINKS["identity"], LINKS["identity"])
    plain = Likelihood(response, y, special.softmax(log_mass), 0.0, float(units))
    rows = RobustLikelihood.around(plain, psi, np.ones(y.size)).evaluate(mu + 0 * y, phi + 0 * y)
    for part in (0, 1):
        assert abs(rows.score[part].sum()) < error * np.sqrt(rows.information[part].sum())


@pytest.mark.parametrize("psi", PSIS)
@pytest.mark.parametrize("family", FAMILIES)
def test_an_infinite_constant_gives_maximum_likelihood(family, psi):
    X, y = simulate(family, p=3)
    robust = Robust(**settings(family), **TRUE, psi=psi, tuning_constant=np.inf).fit(X, y)
    plain = Joint(**settings(family), **TRUE, penalty=None).fit(X, y)
    # For counts the limit is the normalised likelihood's maximum, which differs a little.
    tolerance = 0.05 if LAWS[family].discrete else 1e-5
    assert_allclose(coefficients(robust), coefficients(plain), atol=tolerance)
    assert_allclose(standard_errors(robust), standard_errors(plain), rtol=tolerance)


def test_huber_at_known_scale_minimises_hubers_loss():
    X, y = simulate("student_t", p=3)
    model = Robust(psi="huber", tuning_constant=1.2, fixed_dispersion=0.25).fit(X, y)
    design = np.c_[np.ones(len(y)), X]
    best = optimize.least_squares(
        lambda b: (y - design @ b) / 0.5,
        np.zeros(4),
        loss="huber",
        f_scale=1.2,
        ftol=1e-15,
        xtol=1e-15,
    )
    assert_allclose(coefficients(model)[:4], best.x, atol=1e-6)


@pytest.mark.parametrize("psi", PSIS)
@pytest.mark.parametrize("family", FAMILIES[:5])
def test_one_wild_y_moves_the_fit_by_a_bounded_amount(family, psi):
    X, y = simulate(family, p=3)
    model = Robust(family, psi=psi, **TRUE)
    clean, errors = coefficients(model.fit(X, y)), standard_errors(model)
    y[0] = 1e9
    assert (np.abs(coefficients(model.fit(X, y)) - clean) <= 0.8 * errors).all()
    assert model.outliers(X, y)[0]


@pytest.mark.parametrize("psi", PSIS)
@pytest.mark.parametrize(("mu", "phi"), [(100, 25), (3e6, 400), (0.7, 1.0), (40, 0.3)])
def test_consistency_for_counts(mu, phi, psi):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (2000, 1))
    law = families.DoublePoisson().distribution(
        mu * np.exp(0.4 * X[:, 0]), np.full(2000, phi), np.ones(2000)
    )
    model = Robust("double_poisson", psi=psi).fit(X, law.rvs(random_state=rng))
    truth = [np.log(mu), 0.4, np.log(phi), 0]
    assert (np.abs(coefficients(model) - truth) < 3.5 * standard_errors(model)).all()


@pytest.mark.parametrize("family", ["normal", "gamma", "double_poisson"])
def test_tukey_ignores_a_quarter_of_gross_outliers(family):
    X, y = simulate(family, n=800, p=3, dispersion_slope=0.6)
    clean = Robust(family, **TRUE).fit(X[200:], y[200:])
    model = Robust(family, **TRUE).fit(X, spoiled(y, 0.25))
    assert_allclose(coefficients(model), coefficients(clean), atol=0.15)
    assert model.robustness_weights(X, spoiled(y, 0.25))[:200].mean() < 0.03


@pytest.mark.parametrize(
    ("psi", "constants"),
    [("tukey", (4.792, 5.716)), ("huber", (1.922, 2.280)), ("huber_squared", (1.922, 2.280))],
)
def test_efficiency_sets_the_constant_and_is_met(psi, constants):
    X, y = simulate("normal", p=3)
    for efficiency, constant in zip((0.9, 0.95), constants, strict=True):
        model = Robust(psi=psi, efficiency=efficiency).fit(X, y)
        assert_allclose(model.tuning_constant_, constant, atol=1e-3)
        assert efficiency < model.efficiency_ < 1
    plain = Joint(penalty=None).fit(X, y)
    assert_allclose(plain.dispersion_coef_se_**2 / model.dispersion_coef_se_**2, 0.95)


def berkeley_admissions():
    admitted = np.array([512, 89, 353, 17, 120, 202, 138, 131, 53, 94, 22, 24])
    applied = np.array([825, 108, 560, 25, 325, 593, 417, 375, 191, 393, 373, 341])
    X = np.c_[np.eye(6).repeat(2, axis=0)[:, 1:], np.arange(12) % 2, applied]
    return X, admitted / applied


def test_berkeley_admissions_match_the_papers_huber_row_with_squared_weights():
    # These are from Table 3 of Ponnet et al., whose dispersion has the opposite sign.
    published = [0.50, 0.04, -1.10, -1.16, -1.58, -3.17, -0.02, 0, -0.86]
    params = {"tuning_constant": 1.85, "var_weights": 6, "dispersion_features": []}
    model = Robust("double_binomial", psi="huber_squared", **params).fit(*berkeley_admissions())
    assert_allclose(coefficients(model)[:9], published, atol=0.005)


def test_berkeley_admissions_match_the_paper():
    # Ponnet et al., Table 3, the Tukey row; their dispersion has the opposite sign.
    X, y = berkeley_admissions()
    params = {"tuning_constant": 4.75, "var_weights": 6, "dispersion_features": []}
    full = Robust("double_binomial", **params).fit(X, y)
    published = [0.49, 0.05, -1.09, -1.14, -1.57, -3.15, -0.03, 0, -1.29]
    assert_allclose(coefficients(full)[:9], published, atol=0.01)
    assert full.efficiency_ == pytest.approx(0.9, abs=0.01)
    reduced = Robust("double_binomial", mean_features=[1, 2, 3, 4], **params).fit(X, y)
    assert nested_test(reduced, full, X, y).p_value == pytest.approx(0.51, abs=0.006)
    assert np.flatnonzero(full.outliers(X, y)).tolist() == [1]


@pytest.mark.parametrize("cov_type", ["sandwich", "observed"])
@pytest.mark.slow
def test_standard_errors_match_the_spread_of_the_estimates(cov_type):
    fits = [
        Robust("gamma", cov_type=cov_type, **TRUE).fit(*simulate("gamma", p=3, seed=s))
        for s in range(120)
    ]
    spread = np.std([coefficients(fit) for fit in fits], axis=0)
    assert_allclose(np.mean([standard_errors(fit) for fit in fits], axis=0), spread, rtol=0.2)


@pytest.mark.parametrize("statistic", [0.01, 3.0, 40.0, 900.0])
def test_weighted_chi_square_tail(statistic):
    equal = weighted_chi_square_tail(statistic, np.full(3, 0.8))
    assert equal == pytest.approx(stats.chi2.sf(statistic / 0.8, 3), rel=1e-10, abs=0)

    # In polar coordinates, two weights give an exponential tail at each angle.
    def tail(angle):
        return np.exp(-statistic / 2 / (0.3 * np.cos(angle) ** 2 + 1.1 * np.sin(angle) ** 2))

    wanted = integrate.quad(tail, 0, np.pi / 2, epsabs=0)[0] * 2 / np.pi
    assert weighted_chi_square_tail(statistic, np.array([0.3, 1.1])) == pytest.approx(
        wanted, rel=1e-7, abs=0
    )


def test_the_test_for_any_dispersion_resists_outliers():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (300, 1))
    for phi, rejects in ((1.0, False), (2.5, True)):
        y = spoiled(LAWS["double_poisson"].draw(rng, np.full(300, 20.0), np.full(300, phi), 1.0))
        full = Robust("double_poisson").fit(X, y)
        reduced = Robust("double_poisson", fixed_dispersion=1.0).fit(X, y)
        result = nested_test(reduced, full, X, y)
        assert (result.df, result.p_value < 0.01) == (2, rejects)


def test_tests_need_like_models():
    X, y = simulate("normal", p=3)
    full = Robust().fit(X, y)
    for reduced, message in [
        (Robust(psi="huber", **TRUE), "same psi"),
        (Robust(leverage_weights="mcd", **TRUE), "same leverage_weights"),
        (Joint(**TRUE), "another robust"),
    ]:
        with pytest.raises(ValueError, match=message):
            nested_test(reduced.fit(X, y), full, X, y)
    assert (full.drop_terms(X, y)["p_value"] < 1e-3).tolist() == [1, 1, 0, 0, 0, 1]


@pytest.mark.parametrize("method", ["mcd", "mcd_hard"])
def test_leverage_weights_resist_outlying_covariates(method):
    X, y = simulate("normal", p=3)
    X = np.c_[X, np.arange(300) % 30 == 29]
    X[:15, 0] += 12
    model = Robust(leverage_weights=method, dispersion_features=[2]).fit(X, y)
    weights = model.covariate_weights(X)
    assert model.coef_[0] == pytest.approx(0.5, abs=0.15)
    assert weights[:15].max() <= (0.25 if method == "mcd" else 0)
    assert weights[15:].mean() > 0.97
    assert weights[29::30].mean() > 0.85  # a rare category is not an outlier
    given = Robust(leverage_weights=4, dispersion_features=[2]).fit(np.c_[X, weights], y)
    assert_allclose(given.coef_, [*model.coef_, 0], atol=1e-6)
    reduced = Robust(leverage_weights=method, mean_features=[0, 1], dispersion_features=[]).fit(
        X, y
    )
    by_column = Robust(leverage_weights=4, mean_features=[0, 1], dispersion_features=[]).fit(
        np.c_[X, weights], y
    )
    assert_allclose(
        nested_test(reduced, model, X, y), nested_test(by_column, given, np.c_[X, weights], y), 1e-4
    )


def test_weights_repeat_rows_and_units_do_not_matter():
    X, y = simulate("gamma", p=3)
    counts, model = np.arange(300) % 3, Robust("gamma", leverage_weights="mcd")
    weighted = model.fit(X, spoiled(y), sample_weight=counts).predict_interval(X)
    model.fit(1e4 * X.repeat(counts, 0) + 9, 1e-7 * spoiled(y).repeat(counts))
    assert_allclose(1e7 * model.predict_interval(1e4 * X + 9), weighted, rtol=1e-5)


@pytest.mark.parametrize(
    "params",
    [
        {"penalty": "lasso"},
        {"penalty": "adaptive_lasso", "refit": False},
        {"penalty": "scad", "psi": "huber", "dispersion_features": []},
        {"penalty": "scad", "psi": "huber_squared"},
        {"penalty": "mcp", "criterion": "cv", "cv": 3, "dispersion_features": []},
        {"penalty": "scad", "leverage_weights": "mcd"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_sparse_fits_find_the_columns_among_more_than_there_are_rows(params):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 150))
    y = spoiled(rng.poisson(np.exp(3 + X[:, :3] @ [0.4, -0.3, 0.3])))
    model = Robust("double_poisson", **params).fit(X, y)
    assert_allclose(model.coef_[:3], [0.4, -0.3, 0.3], atol=0.12)
    # Cross-validation aims at prediction, and keeps more columns than EBIC does.
    most = 15 if "cv" in params else 6
    assert model.mean_support_.sum() + model.dispersion_support_.sum() <= most


def test_n_jobs_changes_nothing():
    X, y = simulate("gamma")
    serial, parallel = (
        Robust("gamma", penalty="scad", n_jobs=k).fit(X, spoiled(y)) for k in (1, 2)
    )
    assert_array_equal(coefficients(serial), coefficients(parallel))


@pytest.mark.parametrize("smoothing", ["reml", "bic", "gcv"])
def test_additive_fit_follows_the_curves_and_not_the_outliers(smoothing):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 500)
    mu, phi = np.exp(4 + np.sin(6 * x)), np.exp(1 + np.cos(5 * x))
    y = spoiled(families.DoublePoisson().distribution(mu, phi, np.ones(500)).rvs(random_state=rng))
    terms = [Spline(0, 10, kind="natural")]
    model = Robust(
        "double_poisson", mean_features=terms, dispersion_features=terms, smoothing=smoothing
    )
    model.fit(x[:, None], y)
    assert np.sqrt(np.mean(np.log(model.predict(x[:, None]) / mu) ** 2)) < 0.05
    assert np.std(np.log(model.predict_dispersion(x[:, None]) / phi)) < 0.3


def test_reporting():
    X, y = simulate("gamma", p=3)
    X, y = pd.DataFrame(X, columns=list("abc")), spoiled(y, 0.05)
    model = pickle.loads(pickle.dumps(Robust("gamma").fit(X, y)))
    assert "Tukey weights" in str(model.summary())
    assert model.log_likelihood_ == pytest.approx(model.predict_distribution(X).logpdf(y).sum())
    residuals = model.residuals(X, y, "pearson") / model.tuning_constant_[0]
    assert_allclose(
        model.robustness_weights(X, y), np.maximum(1 - residuals**2, 0) ** 2, atol=1e-12
    )
    display = plotting.OutlierDisplay.from_estimator(model, X, y)
    assert len(display.ax_.collections[1].get_offsets()) == model.outliers(X, y).sum()
    law = model.predict_distribution(X)
    assert_array_equal(model.outliers(X, y), np.minimum(law.cdf(y), law.sf(y)) < 0.0005)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (
            {"family": "tweedie"},
            "family must be one of 'normal', .*'poisson', 'binomial' for a robust",
        ),
        ({"psi": "hampel"}, "psi must be one of"),
        ({"efficiency": 95}, "efficiency must be"),
        ({"tuning_constant": (1, 2, 3)}, "tuning_constant must be a pair or"),
        ({"leverage_weights": "mve"}, "leverage_weights .*'mcd'"),
        ({"leverage_weights": 0}, r"leverage_weights \(column 0\) must lie in"),
    ],
)
def test_bad_parameters_are_named(params, message):
    with pytest.raises(ValueError, match=message):
        Robust(**params).fit(*simulate("gamma"))


@pytest.mark.parametrize("psi", PSIS)
def test_tabulated_expectations_agree_with_summed_ones(psi):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (1000, 1))
    y, model = rng.poisson(np.exp(2 + 0.4 * X[:, 0])), Robust("double_poisson", psi=psi)
    summed = coefficients(model.fit(X, y, sample_weight=np.full(1000, 30)))
    errors = standard_errors(model)
    assert_allclose(coefficients(model.fit(X.repeat(30, axis=0), y.repeat(30))), summed, atol=5e-5)
    assert_allclose(standard_errors(model), errors, rtol=1e-4)


@pytest.mark.parametrize("params", [{}, {"psi": "huber", "fixed_dispersion": 1.0}], ids=str)
def test_sparse_counts_converge_near_the_truth(params):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 1))
    y = rng.poisson(0.1 * np.exp(X[:, 0] / 2))
    model = Robust("double_poisson", dispersion_features=[], **params).fit(X, y)
    assert model.converged_
    assert abs(model.coef_[0] - 0.5) < 3 * model.coef_se_[0] < 0.5
    assert abs(model.dispersion_intercept_) <= 3 * model.dispersion_intercept_se_ < 1.5
