"""The same analyses in DoubleML and in cluster-experiments."""

from datetime import timedelta

import numpy as np
import polars as pl
from lightgbm import LGBMClassifier, LGBMRegressor

SAME = ["km", "hour", "weekday", "city_code"]
EARLIER = ["earlier_minutes", "earlier_busy", "earlier_arm"]


def lightgbm_learners(cores=None):
    return {
        "outcome_learner": LGBMRegressor(verbose=-1, n_jobs=cores),
        "propensity_learner": LGBMClassifier(verbose=-1, n_jobs=cores),
    }


def doubleml_scores(frame, cores=None):
    """DoubleMLIRM with default LightGBM learners and its default five folds. It needs numbers."""
    from doubleml import DoubleMLData, DoubleMLIRM

    np.random.seed(0)  # noqa: NPY002  # DoubleML draws its folds from this
    codes = {name: frame[name].cat.codes for name in frame.select_dtypes("category")}
    data = DoubleMLData(frame.assign(**codes), "y", "d", force_all_x_finite="allow-nan")
    model = DoubleMLIRM(data, *lightgbm_learners(cores).values())
    return model.fit().psi_elements["psi_b"].ravel()


def _prepared(log):
    """The marketplace's orders with their covariates, as cluster-experiments takes them.

    EARLIER are means over the city's previous hour: the history that our `state=` uses.
    """
    log = log.with_columns(
        window=pl.col("at").dt.truncate("1h"),
        hour=pl.col("at").dt.hour(),
        weekday=pl.col("at").dt.weekday(),
        city_code=pl.col("city").rank("dense"),
        treatment=pl.when(arm=1).then(pl.lit("B")).otherwise(pl.lit("A")),
    )
    means = pl.col("minutes", "busy", "arm").mean().name.prefix("earlier_")
    before = log.group_by("city", pl.col("window") + timedelta(hours=1)).agg(means)
    return log.join(before, on=["city", "window"], how="left", maintain_order="left").to_pandas()


def clustered_ols(log, history=None, features=()):
    """(estimate, lower, upper) after a 20-minute washover; with CUPAC if `history` is given."""
    from cluster_experiments import ClusteredOLSAnalysis, ConstantWashover
    from cluster_experiments.cupac import CupacHandler

    clusters, covariates = ["city", "window"], []
    washover = ConstantWashover(timedelta(minutes=20))
    frame = washover.washover(_prepared(log), "window", "treatment", clusters, "at")
    if history is not None:
        cupac = CupacHandler(LGBMRegressor(verbose=-1), "minutes", features_cupac_model=features)
        frame, covariates = cupac.add_covariates(frame, _prepared(history)), ["estimate_minutes"]
    analysis = ClusteredOLSAnalysis(clusters, target_col="minutes", covariates=covariates)
    found = analysis.get_inference_results(frame, alpha=0.05)
    return found.ate, found.conf_int.lower, found.conf_int.upper


def cupac(world, features, log):
    """CUPAC, trained on a separate log of the same size."""
    rng = np.random.default_rng(int(abs(log["minutes"].sum()) * 100))
    return clustered_ols(log, world.draw(log.height, rng), features)


def clustered_by_zone(log):
    """(estimate, lower, upper) for the zones' bookings, after a 40-minute washover."""
    from cluster_experiments import ClusteredOLSAnalysis, ConstantWashover

    clusters = ["zone", "window"]
    frame = log.select(
        "at",
        "zone",
        "booked",
        window=pl.col("at").dt.truncate("1h"),
        treatment=pl.when(d=1).then(pl.lit("B")).otherwise(pl.lit("A")),
    ).to_pandas()
    washover = ConstantWashover(timedelta(minutes=40))
    frame = washover.washover(frame, "window", "treatment", clusters, "at")
    found = ClusteredOLSAnalysis(clusters, target_col="booked").get_inference_results(frame, 0.05)
    return found.ate, found.conf_int.lower, found.conf_int.upper


def clustered_by_user(log, covariates=("past", "busy")):
    """(estimate, lower, upper) from least squares, with errors clustered by user."""
    import statsmodels.api as sm

    x = sm.add_constant(log.select("d", *covariates).to_numpy())
    clusters = {"groups": log["user"].to_numpy()}
    found = sm.OLS(log["price"].to_numpy(), x).fit(cov_type="cluster", cov_kwds=clusters)
    return found.params[1], *found.conf_int()[1]


def ratio_of_means(log):
    """The same for spend per item, from tea-tasting on one row for each user."""
    import tea_tasting as tt

    users = log.group_by("user", variant="d").agg(pl.col("spend", "items").sum())
    found = tt.Experiment(ratio=tt.RatioOfMeans("spend", "items")).analyze(users)["ratio"]
    return found.effect_size, found.effect_size_ci_lower, found.effect_size_ci_upper
