"""A user's own terms and families, and the store of rows under the solver."""

import copy
import pickle
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from laws import coefficients, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, special, stats

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import (
    ModelWarning,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    families,
    nested_test,
    penalties,
)
from dispreg._fitting.reading import read_sample
from dispreg._linalg.joint import JointDesign
from dispreg._objective import rows
from dispreg._parallel import fitting_context
from dispreg._selection.criteria import Criterion
from dispreg._selection.subsets import SubsetSearch
from dispreg._solver.problem import Limits, Problem
from dispreg._solver.unpenalised import fit_from_scratch
from dispreg.families import (
    Family,
    LikelihoodTerms,
    Limit,
    Link,
    Normal,
    Range,
    ScoreForm,
    ShapeParameter,
    ZeroInflated,
    average_of_counts,
)
from dispreg.terms import FittedTerm, QuadraticPenalty, Term


def harmonics(a, b):
    return np.column_stack([np.sin(a + b), np.cos(a + b), a * b])


@dataclass
class BuiltColumns(FittedTerm):
    label: str
    columns: tuple
    build: object
    penalties: tuple = ()

    def design(self, table):
        return self.build(*map(table.numbers, self.columns))


@dataclass
class Built(Term):
    build: object = harmonics
    penalties: tuple = ()
    names: tuple = ("a", "b")

    def fit(self, table, weights):
        label = "f({})".format(",".join(map(table.label, self.names)))
        return BuiltColumns(
            label, tuple(map(table.position, self.names)), self.build, self.penalties
        )


def table(n=600):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=[*"abcd"])
    return X, rng.normal(X.a + 2 * np.sin(X.a + X.b), np.exp(X.a * X.b / 4))


@pytest.mark.parametrize(
    "build", [harmonics, lambda a, b: sparse.csr_array(harmonics(a, b).round())]
)
@pytest.mark.parametrize("estimator", [Joint(penalty=None), RobustDERegressor(psi="huber")])
def test_a_term_equals_its_columns(estimator, build):
    X, y = table()
    terms = [Built(build), "a"]
    wide = np.column_stack([X.a, sparse.csr_array(build(X.a, X.b)).toarray()])
    model = type(estimator)(
        **estimator.get_params() | {"mean_features": terms, "dispersion_features": terms}
    ).fit(X, y)
    plain = type(estimator)(**estimator.get_params()).fit(wide, y)
    assert model.coef_names_.tolist() == [*"abcd", "f(a,b)[0]", "f(a,b)[1]", "f(a,b)[2]"]
    assert_allclose(model.dispersion_coef_[[0, 4, 5, 6]], plain.dispersion_coef_, atol=1e-5)
    assert_allclose(model.coef_se_[[0, 4, 5, 6]], plain.coef_se_, rtol=1e-4)
    assert_allclose(model.predict_interval(X), plain.predict_interval(wide), rtol=1e-4, atol=1e-4)
    assert_allclose(model.mean_edf_, [2.5, 1.5, 0, 0])


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor])
def test_a_term_is_selected_whole_and_saved(estimator):
    X, y = table()
    terms = ["a", Built(), Built(names=("c", "d"))]
    model = pickle.loads(
        pickle.dumps(estimator(mean_features=terms, dispersion_features=terms).fit(X, y))
    )
    assert (model.coef_ != 0).tolist() == [True, *[False] * 3, *[True] * 3, *[False] * 3]
    assert model.mean_support_.tolist() == [True, True, False, False]
    assert model.drop_terms(X, y)["term"].tolist() == ["a", "f(a,b)", "f(a,b)"]
    assert "Left out: f(c,d)" in str(model.summary())
    model.set_params(mean_penalty_factor={"f(c,d)": 0}).fit(X, y)
    assert model.mean_support_.all()


def test_fixed_penalties_give_the_closed_form():
    X, y = table()
    first = np.array([[1.0, -1, 0]])
    second = np.array([[0.0, 0, 2], [1, 1, 0]])
    term = Built(penalties=(QuadraticPenalty(first, 300), QuadraticPenalty(second, 40)))
    model = Joint(penalty=None, mean_features=[term], fixed_dispersion=1).fit(X, y)
    assert (
        Joint(mean_features=[term], dispersion_features=[copy.deepcopy(term)]).fit(X, y).converged_
    )
    design = np.column_stack([np.ones(len(y)), harmonics(X.a, X.b)])
    precision = np.zeros((4, 4))
    precision[1:, 1:] = 300 * first.T @ first + 40 * second.T @ second
    inverse = np.linalg.inv(design.T @ design + precision)
    assert_allclose(model.coef_[4:], (inverse @ design.T @ y)[1:])
    assert_allclose(model.coef_se_[4:] ** 2, inverse.diagonal()[1:])


def test_automatic_penalties_that_overlap_maximise_the_marginal_likelihood():
    X, y = table(60)
    roots = np.eye(3)[1:], np.eye(3)[:2]
    term = Built(penalties=tuple(map(QuadraticPenalty, roots)))
    model = Joint(penalty=None, mean_features=[term], fixed_dispersion=1).fit(X, y)
    design = harmonics(X.a, X.b)

    def covariance(log_strengths):
        precision = sum(
            np.exp(s) * root.T @ root for s, root in zip(log_strengths, roots, strict=True)
        )
        return np.eye(60) + 1e5 + design @ np.linalg.solve(precision, design.T)

    best = optimize.minimize(
        lambda s: -stats.multivariate_normal.logpdf(y, cov=covariance(s)),
        [0, 0],
        method="Nelder-Mead",
    )
    assert_allclose(model.predict(X), y - np.linalg.solve(covariance(best.x), y), atol=0.01)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Built(lambda a, b: a), "must have 600 rows"),
        (Built(lambda a, b: np.where(a > 2, np.nan, a)[:, None]), "f.a,b. is not finite in"),
        (Built(penalties=(QuadraticPenalty(np.eye(2)),)), "root with 3 columns"),
        (Built(penalties=(QuadraticPenalty(np.eye(3), -1),)), "smoothing of the term"),
        (Built(penalties=tuple(map(QuadraticPenalty, ([[1, 0, 0]], [[1, 1, 0]])))), "commute"),
        (Built(names=("a", "e")), "column 'e', which is not in X"),
    ],
)
def test_a_faulty_term_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        Joint(mean_features=[term]).fit(*table())


class FreeT(Family):
    """Student's t with its df estimated, and no expected information."""

    shape_parameters = (ShapeParameter("df", Range(0), 8.0),)

    def likelihood_terms(self, y, mu, phi):
        def value(*shift):
            scale = np.sqrt(phi * np.exp(shift[1]))
            df = self.df * np.exp(shift[2])
            squared = ((y - mu - shift[0]) / scale) ** 2
            constant = (
                special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(np.pi * df) / 2
            )
            return constant - np.log(scale) - (df + 1) / 2 * np.log1p(squared / df)

        steps = 2e-4 * np.eye(3)
        score = [(value(*a) - value(*-a)) / 4e-4 for a in steps]
        observed = [
            (value(*a - b) + value(*b - a) - value(*a + b) - value(*-a - b)) / 16e-8
            for index, a in enumerate(steps)
            for b in steps[index:]
        ]
        return LikelihoodTerms(value(0, 0, 0), tuple(score), tuple(observed))

    def distribution(self, mu, phi, var_weights):
        return stats.t(self.df, mu, np.sqrt(phi))


def heavy_tails(n=1500, df_slope=0.0):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 3))
    return X, X[:, 0] + np.exp(X[:, 1] / 2) * rng.standard_t(4 * np.exp(df_slope * X[:, 2]))


@pytest.mark.slow
def test_a_third_parameter_is_estimated_with_the_others():
    X, y = heavy_tails()
    model = pickle.loads(pickle.dumps(Joint(FreeT(), mean_features=[0, 2], tol=1e-6).fit(X, y)))

    def loss(t):
        scale = np.exp((t[2] + t[3] * X[:, 1]) / 2)
        return -stats.t.logpdf(y, np.exp(t[4]), t[0] + t[1] * X[:, 0], scale).sum()

    best = optimize.minimize(loss, [0, 1, 0, 1, 1]).x
    steps = 1e-3 * np.eye(5)
    hessian = [
        [
            (loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b))
            / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    estimates = model.summary().to_frame()
    assert estimates.index[-1] == ("df", "intercept")
    assert_allclose(estimates.estimate, best, atol=1e-4)
    assert_allclose(estimates.std_error, np.sqrt(np.linalg.inv(hessian).diagonal()), rtol=1e-3)
    assert "observed information" in str(model.summary())
    assert model.aic_ == pytest.approx(2 * loss(best) + 10)

    at = model.predict_parameters(X)
    assert_allclose(at["df"], np.exp(best[4]), rtol=1e-3)
    plug_in = np.transpose(stats.t.interval(0.95, at["df"], at["mu"], np.sqrt(at["phi"])))
    assert_allclose(model.predict_interval(X, parameter_uncertainty=False), plug_in)
    widening = np.diff(model.predict_interval(X)) / np.diff(plug_in)
    assert 1 < widening.min() < widening.max() < 1.1
    reduced = Joint(FreeT(), mean_features=[0], dispersion_features=[], tol=1e-6).fit(X, y)
    gain = model.log_likelihood_ - reduced.log_likelihood_
    assert nested_test(reduced, model, X, y)[:2] == pytest.approx((2 * gain, 1))


@pytest.mark.slow
def test_a_third_part_takes_columns_and_is_searched():
    X, y = heavy_tails(4000, df_slope=1.0)
    given = read_sample(Joint(FreeT())._specification(), X, y, None).problem.rows
    problem = Problem(rows.Rows(JointDesign([given.designs[0]] * 3), given.likelihood))
    forced = np.array([0, 4, 8])
    limits = Limits(100, 1e-5)
    search = SubsetSearch(Criterion.build(problem, forced, "bic"), limits)
    with fitting_context():
        best_fit = search.stepwise(fit_from_scratch(problem, forced, limits)).fit.sorted()
    assert best_fit.columns.tolist() == [0, 1, 4, 6, 8, 11]
    assert best_fit.coef[-1] == pytest.approx(1, abs=0.15)


class NormalWithoutInformation(Normal):
    def likelihood_terms(self, y, mu, phi):
        return super().likelihood_terms(y, mu, phi)._replace(expected=None)


def test_the_expected_information_is_optional():
    X, y = simulate("normal")
    model = Joint(NormalWithoutInformation()).fit(X, y)
    reference = Joint(cov_type="observed").fit(X, y)
    assert_allclose(coefficients(model), coefficients(reference), atol=1e-6)
    assert_allclose(model.predict_interval(X), reference.predict_interval(X), atol=1e-5)
    with pytest.raises(ValueError, match="for a robust fit"):
        RobustDERegressor(NormalWithoutInformation()).fit(X, y)


class UserNormal(Family):
    """It writes only the two methods that a family has always needed."""

    def likelihood_terms(self, y, mu, phi):
        squared = (y - mu) ** 2 / phi
        return LikelihoodTerms(
            stats.norm.logpdf(y, mu, np.sqrt(phi)),
            ((y - mu) / phi, (squared - 1) / 2),
            (1 / phi, (y - mu) / phi, squared / 2),
            (1 / phi, 0.0, 0.5),
        )

    def distribution(self, mu, phi, var_weights):
        return stats.norm(mu, np.sqrt(phi))


class RobustNormal(UserNormal):
    def score_form(self, mu, phi):
        return ScoreForm()


class UserGamma(Family):
    links = ("log",)
    response_range = Range(0)

    def likelihood_terms(self, y, mu, phi):
        shape = 1 / phi
        mean_score = shape * (y - mu) / mu**2
        score = shape * (y / mu - 1 - np.log(shape * y / mu) + special.digamma(shape))
        information = shape**2 * special.polygamma(1, shape) - shape
        return LikelihoodTerms(
            stats.gamma.logpdf(y, shape, scale=mu * phi),
            (mean_score, score),
            (shape * (2 * y - mu) / mu**3, mean_score, information + score),
            (shape / mu**2, 0.0, information),
        )

    def distribution(self, mu, phi, var_weights):
        return stats.gamma(1 / phi, scale=mu * phi)

    def score_form(self, mu, phi):
        return ScoreForm(shape=phi)


class UserPoisson(Family):
    """It has no dispersion, and its var_weights are exposures."""

    links = ("log",)
    response_range = Range(0, closed=True)
    fixed_phi = 1.0
    needs_var_weights = True

    def likelihood_terms(self, y, mu, phi):
        exposure = self.row_var_weights
        count = y * exposure
        return LikelihoodTerms(
            special.xlogy(count, mu * exposure) - mu * exposure - special.gammaln(count + 1),
            (count / mu - exposure, 0.0),
            (count / mu**2, 0.0, 0.0),
            (exposure / mu, 0.0, 0.0),
        )

    def distribution(self, mu, phi, var_weights):
        return average_of_counts(stats.poisson(mu * var_weights), var_weights)

    def score_form(self, mu, phi):
        return ScoreForm(largest_count=np.inf)


def assert_same_model(model, reference, X, y, tolerance=1e-5):
    def assert_close(actual, desired):
        assert_allclose(actual, desired, rtol=tolerance, atol=tolerance)

    assert_close(coefficients(model), coefficients(reference))
    assert_close(model.coef_se_, reference.coef_se_)
    assert_close(model.predict(X), reference.predict(X))
    assert_close(model.predict_interval(X), reference.predict_interval(X))
    law = model.predict_distribution(X)
    reference_law = reference.predict_distribution(X)
    assert_close(law.log_likelihood(y), reference_law.log_likelihood(y))
    assert_close(law.crps(y), reference_law.crps(y))
    for kind in ("quantile", "pearson", "deviance"):
        assert_close(
            model.residuals(X, y, kind=kind, random_state=0),
            reference.residuals(X, y, kind=kind, random_state=0),
        )


def rates(zero=0.0, n=400):
    """Column 2 is the exposure."""
    rng = np.random.default_rng(2)
    X = np.column_stack([rng.normal(size=(n, 2)), rng.uniform(0.5, 3, n)])
    counts = rng.poisson(X[:, 2] * np.exp(1 + X[:, 0] / 2)) * (rng.random(n) >= zero)
    return X, counts / X[:, 2]


@pytest.mark.parametrize(("family", "name"), [(RobustNormal(), "normal"), (UserGamma(), "gamma")])
def test_a_users_family_is_fitted_robustly(family, name):
    X, y = simulate(name, p=3)
    y[:10] *= 5
    model = RobustDERegressor(family).fit(X, y)
    assert_same_model(model, RobustDERegressor(name).fit(X, y), X, y, 1e-4)


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor, RobustDERegressor])
def test_a_users_family_has_exposures_and_no_dispersion(estimator):
    X, y = rates()
    X = pd.DataFrame(X, columns=["a", "b", "exposure"])
    model = estimator(UserPoisson(), var_weights="exposure").fit(X, y)
    assert_same_model(model, estimator("poisson", var_weights="exposure").fit(X, y), X, y, 1e-4)
    assert model.dispersion_intercept_ == 0
    assert not model.dispersion_coef_.any()


def test_a_users_counts_are_zero_inflated():
    X, y = rates(zero=0.3)
    X = pd.DataFrame(X, columns=["a", "b", "exposure"])
    settings = {"penalty": None, "var_weights": "exposure"}
    model = Joint(ZeroInflated(UserPoisson()), **settings).fit(X, y)
    assert_same_model(model, Joint("zero_inflated_poisson", **settings).fit(X, y), X, y)


def test_a_users_positive_family_is_zero_adjusted():
    X, y = simulate("gamma", p=3)
    y[::4] = 0
    model = Joint(ZeroInflated(UserGamma()), penalty=None).fit(X, y)
    assert_same_model(model, Joint("zero_adjusted_gamma", penalty=None).fit(X, y), X, y)


class LimitedT(FreeT):
    """It has the limits of StudentT, and declares that it becomes the normal."""

    shape_parameters = (
        ShapeParameter(
            "df",
            Range(0),
            10.0,
            (Limit(np.log(0.5), -1, "a half", height=100), Limit(np.log(1e6), 1, "infinity")),
        ),
    )

    def special_cases(self):
        return [(Normal(), True)]


def test_a_users_shape_parameter_stops_at_its_limit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 1))
    y = X[:, 0] + rng.standard_t(0.35, 400)
    settings = {"penalty": None, "dispersion_features": [], "tol": 1e-5}
    with pytest.warns(ModelWarning, match="df is at its limit: a half"):
        model = Joint(LimitedT(), **settings).fit(X, y)
    with pytest.warns(ModelWarning, match="df is at its limit: about 0.5"):
        reference = Joint(families.StudentT(None), **settings).fit(X, y)
    df = model.predict_parameters(X)["df"]
    assert_allclose(df, 0.5, rtol=0.1)
    assert_allclose(df, reference.predict_parameters(X)["df"], rtol=1e-4)
    assert_allclose(coefficients(model), coefficients(reference), atol=1e-3)


def test_a_users_family_is_tested_at_a_boundary():
    X, y = heavy_tails(200)
    normal = Joint(penalty=None).fit(X, y)
    model = Joint(LimitedT(), penalty=None, tol=1e-6).fit(X, y)
    reference = Joint(families.StudentT(None), penalty=None).fit(X, y)
    result = nested_test(normal, model, X, y)
    assert result == pytest.approx(nested_test(normal, reference, X, y), rel=1e-4)
    assert result.p_value == pytest.approx(stats.chi2.sf(result.statistic, 1) / 2)


class ShiftedPoisson(Family):
    """Here y - 3 is Poisson with mean mu, which may therefore be below every y."""

    links = ("log",)
    response_range = Range(3, closed=True)
    mu_range = Range(0)
    fixed_phi = 1.0

    def likelihood_terms(self, y, mu, phi):
        return UserPoisson().likelihood_terms(y - 3, mu, phi)

    def distribution(self, mu, phi, var_weights):
        return stats.poisson(mu, loc=3)

    def mean(self, mu, phi):
        return mu + 3

    def best_mu(self, y, phi):
        return self.mu_range.clip_inside(y - 3)


def test_a_users_mu_has_a_range_of_its_own():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (300, 2))
    counts = rng.poisson(np.exp(X[:, 0] - 0.5))
    model = Joint(ShiftedPoisson()).fit(X, counts + 3)
    reference = Joint("poisson").fit(X, counts)
    assert model.predict_parameters(X)["mu"].max() < 3
    assert_allclose(coefficients(model), coefficients(reference), atol=1e-6)
    assert_allclose(model.predict(X), reference.predict(X) + 3, rtol=1e-6)
    assert_allclose(model.predict_interval(X), reference.predict_interval(X) + 3)
    assert_allclose(
        model.residuals(X, counts + 3, kind="deviance"),
        reference.residuals(X, counts, kind="deviance"),
        atol=1e-5,
    )


class LogRatio(Link):
    """This link is log(mu / unit_value), which only shifts the log link's intercept."""

    def __init__(self, name, unit_value):
        self.name = name
        self.unit_value = unit_value

    def __call__(self, value):
        return np.log(value / self.unit_value)

    def inverse(self, eta):
        return self.unit_value * np.exp(eta)

    def derivatives(self, eta, value):
        return value, value


class RelativeGamma(UserGamma):
    links = ("log_ratio", "log")

    def make_link(self, name, y, weights):
        return LogRatio(name, np.average(y, weights=weights))


@pytest.mark.parametrize("link", RelativeGamma.links)
@pytest.mark.parametrize("has_zeros", [False, True])
def test_a_users_link_is_fitted_and_saved(link, has_zeros):
    X, y = simulate("gamma", p=3)
    family = RelativeGamma()
    name = "gamma"
    if has_zeros:
        y[::4] = 0
        family = ZeroInflated(family)
        name = "zero_adjusted_gamma"
    model = pickle.loads(pickle.dumps(Joint(family, penalty=None, mean_link=link).fit(X, y)))
    reference = Joint(name, penalty=None).fit(X, y)
    assert model.intercept_ == pytest.approx(reference.intercept_ - np.log(y[y > 0].mean()))
    assert_allclose(model.predict(X), reference.predict(X), rtol=1e-6)
    assert_allclose(model.predict_interval(X), reference.predict_interval(X), rtol=1e-5)
    assert_allclose(model.drop_terms(X, y)["p_value"], reference.drop_terms(X, y)["p_value"], 1e-4)
    assert f"({link} link)" in str(model.summary())


class NormalWithHelpers(UserNormal):
    _given = "a helper"
    _log_density_at = "a helper"
    _fixed_phi = 3.0
    _var_weights = "a helper"

    def __init__(self, grid=None):
        self.grid = grid
        self.scale = 2.0
        self._shape = "a helper"


def test_a_family_of_two_methods_may_have_helpers_of_its_own():
    X, y = simulate("normal", p=3)
    family = NormalWithHelpers(np.arange(3.0))
    model = pickle.loads(pickle.dumps(Joint(family).fit(X, y)))
    assert_same_model(model, Joint().fit(X, y), X, y)
    assert family.log_density(1, 0, 4) == pytest.approx(stats.norm.logpdf(1, 0, 2))
    reduced = Joint(family, dispersion_features=[]).fit(X, y)
    gain = model.log_likelihood_ - reduced.log_likelihood_
    assert nested_test(reduced, model, X, y).statistic == pytest.approx(2 * gain)


def test_a_faulty_family_is_named():
    class UnknownLink(UserNormal):
        links = ("cauchit",)

    class Unfrozen(UserNormal):
        def distribution(self, mu, phi, var_weights):
            return stats.norm

    X, y = simulate("normal", p=3)
    with pytest.raises(ValueError, match="'cauchit', which is none of the built-in links"):
        Joint(UnknownLink()).fit(X, y)
    with pytest.raises(ValueError, match="must return a frozen SciPy distribution"):
        Joint(Unfrozen()).fit(X, y).predict_interval(X)
    with pytest.raises(ValueError, match="frozen SciPy distribution of counts"):
        average_of_counts(stats.norm(), 2)
    with pytest.raises(ValueError, match="var_weights must lie in"):
        average_of_counts(stats.poisson(3), 0)


@pytest.mark.parametrize("module", [families, penalties])
def test_the_names_are_read_only(module):
    with pytest.raises(TypeError, match="does not support item assignment"):
        module.BY_NAME["mine"] = UserNormal


@pytest.mark.parametrize(
    "model",
    [
        Joint(reml=True, penalty="adaptive_lasso"),
        SmoothICRegressor(mean_features=[Spline(0, 6), 1], smoothing="gcv"),
        RobustDERegressor(penalty="scad"),
    ],
)
def test_the_solver_gets_only_sums_from_the_rows(model, monkeypatch):
    X, y = simulate("normal", n=311)
    expected = coefficients(model.fit(X, y))
    asked = set()

    def watched(self, name):
        value = object.__getattribute__(self, name)
        caller = sys._getframe(1).f_globals["__name__"]
        if not caller.startswith(("dispreg._solver", "dispreg._selection", "dispreg._smoothing")):
            return value
        asked.add(name)
        assert name not in ("designs", "likelihood", "terms", "predictors")

        def checked(result):
            for item in result if isinstance(result, list | tuple) else [result]:
                assert 311 not in getattr(item, "shape", ())
            return result

        return (lambda *a, **k: checked(value(*a, **k))) if callable(value) else checked(value)

    for store in (rows.Rows, rows.Evaluation):
        monkeypatch.setattr(store, "__getattribute__", watched)
    assert_array_equal(coefficients(model.fit(X, y)), expected)
    assert {"at", "gradient", "information"} < asked
