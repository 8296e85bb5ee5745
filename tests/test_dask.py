"""Rows that stay in Dask. The subsample is made small, so that it never holds them all."""

import os
import pickle
import re
import threading
import time
from itertools import product

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import partd
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster
from laws import coefficients, simulate
from numpy.testing import assert_allclose, assert_array_equal
from shape_laws import ALL_LAWS, family_of, simulate_any
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from dispreg import (
    AutoDispersionRegressor,
    DataWarning,
    ModelAverage,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    WeightWarning,
    metrics,
)
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg._fitting.distributed import subsample


@pytest.fixture(autouse=True)
def small_subsample(monkeypatch):
    monkeypatch.setattr(subsample, "UNIFORM_ROWS", 400)
    with dask.config.set(scheduler="synchronous"):
        yield


def spread(*tables):
    """In uneven partitions, one of which is empty."""
    cuts = np.array([0, 0.05, 0.05, 0.6, 1]) * len(tables[0])
    spans = list(map(slice, cuts[:-1].astype(int), cuts[1:].astype(int)))
    return [
        dd.from_map(lambda span, each=each: each.iloc[span], spans, meta=each.iloc[:0])
        if hasattr(each, "iloc")
        else da.concatenate([da.from_array(each[span], -1) for span in spans])
        for each in tables
    ]


def policies(n=3000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "noise"])
    X["age"], X["region"] = rng.uniform(18, 80, n), np.sort(rng.choice(list("nsw"), n))
    X.loc[n - 6 :, "region"] = "rare"
    X["kind"], X["log_years"] = rng.choice(["car", "van"], n), rng.uniform(-1, 0, n)
    mu = np.exp(X.a / 3 + np.sin(X.age / 10) + 0.3 * (X.region == "s") + X.log_years)
    phi = 0.2 * np.exp(X.b / 2)
    return X, pd.Series(rng.gamma(1 / phi, mu * phi))


def assert_same(model, X, y, weights=None, tolerance=1e-6):
    near = clone(model).fit(X, y, weights)
    far = clone(model).fit(*spread(X, y, *[weights] * (weights is not None)))
    assert_array_equal(far.terms_["kept"], near.terms_["kept"])
    assert_allclose(coefficients(far), coefficients(near), atol=tolerance, rtol=tolerance)
    assert_allclose(far.covariance_.diagonal(), near.covariance_.diagonal(), rtol=30 * tolerance)
    assert far.bic_ == pytest.approx(near.bic_, abs=100 * tolerance)
    assert far.converged_ == near.converged_
    return near, far


@pytest.mark.parametrize("name", ALL_LAWS)
def test_every_family_gives_the_fit_in_memory(name):
    model = Joint(family_of(name), penalty=None, var_weights=ALL_LAWS[name].units)
    assert_same(model, *simulate_any(name, 2500), tolerance=1e-5)


CURVES = {"mean_features": ["a", Spline("age", 10), "region", "noise"]}


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        (Joint(), 1e-6),
        (SmoothICRegressor(), 1e-6),
        (Joint(penalty="adaptive_lasso", cov_type="sandwich"), 1e-6),
        (Joint(penalty="lasso", refit=False, lambda_mean=0.03, lambda_dispersion=0.05), 1e-5),
        (Joint(penalty=None, mean_features=["region", "kind", "kind:region", "a", "a:kind"]), 1e-6),
        (Joint(penalty=None, fit_intercept=False, fixed_dispersion=0.3), 1e-6),
        (Joint(penalty=None, **CURVES), 3e-3),
        (Joint(smoothing="gcv", **CURVES), 3e-3),
    ],
)
def test_selection_terms_and_offsets(model, tolerance):
    model.set_params(family="gamma", offset="log_years", dispersion_features=["b", "kind", "noise"])
    assert_same(model, *policies(), tolerance=tolerance)


@pytest.mark.slow
def test_weights_missing_values_and_censoring():
    (X, y), rng = policies(), np.random.default_rng(1)
    counts = pd.Series(rng.integers(0, 3, len(y)) * (y.index > 150))  # none in the first partition
    for column in ("a", "kind"):
        X.loc[rng.choice(len(y), 40), column] = np.nan
    model = Joint("gamma", penalty=None, missing="indicator", dispersion_features=["b"])
    assert_same(model, X, y.where(counts > 0), counts)
    assert_same(model.set_params(weight_type="sampling"), X, y, counts * 1e3)
    with pytest.warns(WeightWarning, match="these 3000 rows for 4500"):
        Joint(mean_features=[], dispersion_features=[]).fit(*spread(X, y), sample_weight=1.5)
    bounds = pd.DataFrame({"low": y.clip(upper=1), "high": y.where(y < 1, np.inf)})
    assert_same(model.set_params(censored=True, weight_type="frequency"), X, bounds, tolerance=1e-4)


def test_partitions_with_their_own_categories():
    X, y = policies()
    X["region"] = X.region.map({"n": 3, "s": 1, "w": 2, "rare": 0})
    far_X, far_y = spread(X, y)
    model = Joint(penalty=None, mean_features=["region"], dispersion_features=[])
    far = clone(model).fit(far_X.astype({"region": "category"}), far_y)
    assert_allclose(far.coef_, model.fit(X.astype({"region": "category"}), y).coef_)


def test_a_folder_of_parquet_files(tmp_path):
    X, y = policies()
    dd.from_pandas(X.assign(y=y), 6).to_parquet(tmp_path)
    table, model = dd.read_parquet(tmp_path), Joint("gamma", dispersion_features=["b"])
    with dask.config.set(scheduler="threads"):
        far = clone(model).fit(table.drop(columns="y"), table.y)
        assert_allclose(far.predict(table[list(X)]).compute(), model.fit(X, y).predict(X), 1e-6)


def test_only_the_columns_in_use_are_read_and_once_a_pass(tmp_path, monkeypatch):
    X, y = policies()
    dd.from_pandas(X.assign(y=y), 3).to_parquet(tmp_path, write_index=False)
    table = dd.read_parquet(tmp_path)
    reads = []
    read = pq.ParquetFile.read

    def recorded_read(self, columns=None, **options):
        reads.append(sorted(columns))
        return read(self, columns=columns, **options)

    model = Joint("gamma").fit(X[["a", "b"]], y)
    monkeypatch.setattr(pq.ParquetFile, "read", recorded_read)
    metrics.crps_scorer(model, table[["a", "b"]], table.y)
    assert reads == 3 * [["a", "b", "y"]]


def orders(n=1200):
    """Two tables with a key in common. Joined, their y has a slope of 1.5 in x."""
    rng = np.random.default_rng(3)
    covariates = pd.DataFrame({"key": np.arange(n), "x": rng.normal(size=n)})
    covariates["shop"] = rng.integers(0, n // 2, n)
    outcomes = covariates[["key"]].assign(y=rng.normal(1.5 * covariates.x, 0.4))
    outcomes["w"] = 1.0 + 2 * (covariates.x > 0)
    outcomes = outcomes.sample(frac=1, random_state=3, ignore_index=True)
    return dd.from_pandas(covariates, 4), dd.from_pandas(outcomes, 4)


def joined(**options):
    covariates, outcomes = orders()
    return covariates.merge(outcomes, on="key", **options)


REARRANGED = {
    "merge": joined,
    "merge on disk": lambda: joined(shuffle_method="disk"),
    "shuffle": lambda: joined().shuffle("shop"),
    "set_index": lambda: joined().set_index("shop"),
    "groupby": lambda: joined().groupby("shop").max(split_out=3).assign(w=1.0),
    "filter": lambda: joined().query("shop > 100"),
}
# Which rows these keep depends on their order after the shuffle.
THINNED = {
    "sample": lambda: joined().sample(frac=0.5, random_state=0),
    "drop_duplicates": lambda: joined().drop_duplicates("shop", split_out=3),
}
FORMS = {
    "frames": lambda table: (table[["x"]], table.y, table.w),
    "arrays": lambda table: (table[["x"]].values, table.y.values, table.w.values),
    "mixed": lambda table: (table[["x"]].to_dask_array(), table.y, table.w),
}


def assert_paired(table, form):
    rows = table.compute()
    X = rows[["x"]] if form == "frames" else rows[["x"]].to_numpy()
    near = Joint(penalty=None, dispersion_features=[]).fit(X, rows.y, rows.w)
    far = clone(near).fit(*FORMS[form](table))
    assert_allclose(coefficients(far), coefficients(near), atol=1e-6)
    score = metrics.crps_scorer(near, X, rows.y, rows.w)
    assert metrics.crps_scorer(near, *FORMS[form](table)) == pytest.approx(score)


@pytest.fixture
def threads():
    with dask.config.set(scheduler="threads", num_workers=4):
        yield


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize(
    ("step", "form"),
    [
        *product(REARRANGED, ["frames"]),
        *product(["merge", "groupby"], ["arrays", "mixed"]),
    ],
)
def test_rows_stay_paired_after_a_shuffle(step, form):
    assert_paired(REARRANGED[step](), form)


@pytest.mark.usefixtures("threads")
def test_arrays_stay_paired_after_a_shuffle_that_outgrows_its_buffer(monkeypatch):
    table = joined()
    rows = table.compute()
    model = Joint(penalty=None).fit(rows[["x", "shop"]].to_numpy(), rows.y)
    wanted = metrics.crps_scorer(model, rows[["x", "shop"]].to_numpy(), rows.y)
    monkeypatch.setattr(partd.Buffer.__init__, "__defaults__", (20_000,))
    score = metrics.crps_scorer(model, table[["x", "shop"]].values, table.y.values)
    assert score == pytest.approx(wanted)


@pytest.mark.slow
def test_arrays_that_set_index_cuts_differently_are_refused():
    """Dask draws the partitions' bounds anew for each array."""
    table = joined().set_index("shop")
    with pytest.raises(ValueError, match="If they come from one frame, persist"):
        Joint().fit(*FORMS["arrays"](table))
    assert_paired(table.persist(), "arrays")


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("form", ["frames", "arrays"])
@pytest.mark.parametrize("step", THINNED)
def test_every_pass_keeps_the_same_rows_of_a_shuffle(step, form):
    columns = FORMS[form](THINNED[step]())
    model = Joint(penalty=None, dispersion_features=[]).fit(*columns)
    assert model.coef_ == pytest.approx([1.5], abs=0.06)
    assert metrics.crps_scorer(model, *columns) == metrics.crps_scorer(model, *columns)


@pytest.mark.slow
def test_rows_stay_paired_after_a_shuffle_on_a_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with (
        LocalCluster(n_workers=2, processes=False, protocol="tcp", **options) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        assert_paired(joined(), "frames")
        assert_paired(joined(), "mixed")
        assert_predictions_need_persisting(joined())
        assert_predictions_need_persisting(orders()[0].shuffle("shop"))


def test_a_random_step_is_shared_by_x_and_y_or_is_refused():
    rng = np.random.default_rng(0)
    rows = joined().compute()
    table = dd.from_pandas(rows.reset_index(drop=True), 3).map_partitions(
        lambda partition: partition.sample(frac=1, random_state=rng), meta=rows.iloc[:0]
    )
    assert_paired(table, "frames")
    array = table[["x", "y"]].values
    model = Joint(penalty=None, dispersion_features=[])
    assert model.fit(array[:, :1], array[:, 1]).coef_ == pytest.approx([1.5], abs=0.04)
    # Each of these arrays has the random step in its own graph.
    with pytest.raises(ValueError, match="changed between two passes"):
        model.fit(*FORMS["arrays"](table))


def assert_predictions_need_persisting(table):
    rows = orders()[0].compute()
    model = Joint(penalty=None).fit(rows[["x"]], rows.x + np.cos(rows.key))
    with pytest.warns(DataWarning, match="may not line up.*Persist"):
        model.predict(table[["x"]])
    X = table.persist()[["x"]]
    assert_allclose(model.predict(X).compute(), model.predict(X.compute()))


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("method", ["disk", "tasks"])
def test_predictions_line_up_with_x_or_say_that_they_may_not(method):
    covariates, _ = orders()
    assert_predictions_need_persisting(joined(shuffle_method=method))
    assert_predictions_need_persisting(joined(shuffle_method=method, broadcast=True))
    assert_predictions_need_persisting(covariates.set_index("shop", shuffle_method=method))
    in_stages = covariates.shuffle("shop", shuffle_method=method, max_branch=2)
    assert_predictions_need_persisting(in_stages)


@pytest.mark.parametrize("name", ["y", "sample_weight"])
@pytest.mark.parametrize("order", [np.r_[1, 0, 2:3000], np.arange(3000)[::-1]], ids=["near", "far"])
def test_an_index_in_another_order_is_warned_of_once(name, order):
    X, y = policies()
    X = X[["a"]]
    vectors = {"y": y, "sample_weight": 1 + (X.a > 0)}
    vectors[name] = vectors[name].set_axis(order)
    far = spread(X, *vectors.values())
    model = Joint("gamma", penalty=None)
    for call in (model.fit, lambda *columns: metrics.crps_scorer(model, *columns)):
        with pytest.warns(DataWarning, match=f"^{name} has the index of X in another") as caught:
            call(*far)
        assert len(caught) == 1
    by_position = clone(model).fit(X, *map(np.asarray, vectors.values()))
    assert_allclose(coefficients(model), coefficients(by_position), atol=1e-6)


def test_an_unrelated_index_brings_no_warning():
    X, y = policies()
    assert_same(Joint("gamma", penalty=None), X[["a"]], y.set_axis(y.index + 1))


CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "array": lambda terms: np.array(terms, dtype=object),
    "callable": lambda terms: lambda X: terms,
    "generator": lambda terms: (term for term in terms),
    "values": lambda terms: dict(enumerate(terms)).values(),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("part", ["mean", "dispersion", "shape"])
@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (RandomEffect("region"), "RandomEffect needs"),
        (Spline("age", monotone="increasing"), "monotone Spline needs"),
        (Spline("age", monotone="increasing", by="kind"), "monotone Spline needs"),
    ],
)
def test_terms_are_refused_in_any_form(container, part, term, cause):
    choice = CONTAINERS[container](["a", term])
    if part == "shape":
        choice = {"skew": choice}
    with pytest.raises(ValueError, match=cause):
        Joint("sinh_arcsinh", **{f"{part}_features": choice}).fit(*spread(*policies(600)))


@pytest.mark.parametrize("container", CONTAINERS)
def test_other_terms_are_fitted_in_any_form(container):
    terms = ["a", "kind", "a:kind"]
    model = Joint("gamma", penalty=None, mean_features=terms, dispersion_features=[])
    wanted = coefficients(model.fit(*policies()))
    model.set_params(mean_features=CONTAINERS[container](terms))
    assert_allclose(coefficients(model.fit(*spread(*policies()))), wanted, atol=1e-6)


@pytest.mark.slow
def test_faults_in_a_few_rows_are_reported_as_in_memory(capsys):
    X, y = policies()
    counts = (5 * y).round().where(X.region != "rare", 0)
    model = Joint("poisson", penalty=None, mean_features=["a", "region"], cov_type="expected")
    with pytest.warns(ConvergenceWarning, match="no finite estimate.*'region'"):
        model.fit(*spread(X, counts))
    X.loc[7, "kind"] = "single"
    with pytest.warns(UserWarning, match="one row|collapsed") as caught:
        Joint("gamma", penalty=None, verbose=1).fit(*spread(X, y))
    assert "'single' in column 'kind'" in str(caught[0].message)
    assert "leaves out column 'kind' of the dispersion" in str(caught[1].message)
    assert capsys.readouterr().out.count("passes") < 20
    with pytest.warns(UserWarning, match="Set aside.*'copy'"):
        Joint(penalty=None, dispersion_features=[]).fit(
            *spread(X[["a", "b"]].assign(copy=X.a - X.b), y)
        )


def test_selection_takes_few_passes(capsys):
    Joint("gamma", verbose=1, **CURVES).fit(*spread(*policies()))
    # The fit may take 12 passes, and the check of y's tail takes one more.
    assert 4 < int(re.findall(r"partitions: (\d+)", capsys.readouterr().out)[-1]) <= 12 + 1


def test_predictions_are_lazy_and_the_pickle_is_ordinary():
    X, y = simulate("gamma", n=1000)
    far_X, far_y = spread(X, y)
    model = Joint("gamma").fit(far_X.rechunk({1: 2}), far_y)
    assert b"dask" not in pickle.dumps(model)
    calls = {
        "predict": {"return_std": True},
        "predict_dispersion": {},
        "predict_terms": {},
        "predict_interval": {"coverage": 0.8},
        "predict_mean_interval": {},
        "predict_dispersion_interval": {},
        "predict_parameter_interval": {"part": "mean"},
    }
    for name, options in calls.items():
        lazy = getattr(model, name)(far_X, **options)
        assert dask.is_dask_collection(lazy[0])
        assert_allclose(dask.compute(lazy)[0], getattr(model, name)(X, **options))
    wanted = metrics.crps_scorer(model, X, y, X[:, 0] > 0)
    assert metrics.crps_scorer(model, far_X, far_y, far_X[:, 0] > 0) == pytest.approx(wanted)
    lazy, wanted = model.predict_parameters(far_X)["phi"], model.predict_dispersion(X)
    model.fit(X, y[::-1])
    assert_allclose(lazy.compute(), wanted)


def test_bad_input_names_its_place():
    X, y = policies()
    far_X, far_y = spread(X, y)
    for arguments, cause in [
        ((far_X, y), "y must be too"),
        ((far_X, dd.from_pandas(y, 3)), "X has 4 partitions, but y has 3"),
        ((far_X, dd.from_pandas(y, 4)), r"In partition \d: X has \d+ rows, but y has 750"),
        (spread(X.assign(b=X.b.where(X.index != 2345)), y), "NaN in column 'b', first at row 2345"),
        (spread(X, y.where(X.index != 160, -1)), "In partition 2: .*row 10"),
        ((far_X[far_X.a > 9], far_y[far_X.a > 9]), "no row"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Joint("gamma").fit(*arguments)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Joint(criterion="cv"), "criterion='cv'"),
        (Joint(reml=True), "reml=True"),
        (Joint(cov_type="cluster"), "cov_type='cluster'"),
        (RobustDERegressor(), "X is in Dask"),
        (AutoDispersionRegressor(), "X is in Dask"),
        (ModelAverage(Joint()), "X is in Dask"),
    ],
)
def test_nothing_is_gathered_in_silence(model, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        model.fit(*spread(*simulate("normal")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cluster_that_loses_a_worker_gives_the_same_fit(tmp_path):
    X, y = policies(25_000)
    log = tmp_path / "reads"

    def read(span):
        with log.open("a") as file:
            file.write(f"{os.getpid()}\n")
        return X.iloc[span]

    spans = [slice(start, start + 5000) for start in range(0, len(X), 5000)]
    far = dd.from_map(read, spans, meta=X.iloc[:0]), dd.from_pandas(y, chunksize=5000)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        lost = next(iter(cluster.workers.values())).pid

        def end_a_worker():
            deadline = time.monotonic() + 60
            while time.monotonic() < deadline and not (
                log.exists() and log.read_text().count("\n") > 11
            ):
                time.sleep(0.01)
            os.kill(lost, 9)

        (thread := threading.Thread(target=end_a_worker)).start()
        model = Joint("gamma").fit(*far)
        thread.join()
    readers = list(map(int, log.read_text().split()))
    assert lost in readers[:12]
    assert lost not in readers[-5:]
    assert os.getpid() not in readers
    assert_allclose(coefficients(model), coefficients(Joint("gamma").fit(X, y)), atol=1e-6)
