"""Ranks sensors by how badly they disagree with all the others."""

import numpy as np
import pandas as pd
from scipy import stats

from ..estimator.analysis import Analysis, problem_of
from ..estimator.noise import data_noise, require_noise
from ..fields.arrays import Array
from ..fields.checks import require_probability
from ..impact.errors_and_noise import Noise
from ..impact.optimum import Request
from ..impact.qoi import QoI
from ..solvers.lanczos import Operator
from .leave_out import InnovationPrecision, dropping_effects
from .posterior import Posterior

MOST_REMOVED = 20


def _log_tail(statistic: float, freedom: int) -> float:
    """log P(χ² > statistic), also where that probability underflows."""
    if np.isfinite(exact := stats.chi2.logsf(statistic, freedom)):
        return float(exact)
    return float(
        stats.chi2.logpdf(statistic, freedom) - np.log(0.5 - (freedom / 2 - 1) / statistic)
    )


def _test_channel(
    precision: InnovationPrecision, rows: pd.DataFrame, excess: Operator | None
) -> dict[str, float | str]:
    """The most significant of a channel's tests. ``excess`` is C − R, for true data noise C."""
    group, times = rows.index.to_numpy(), rows.time.to_numpy()
    block, weighted = precision.block(group), precision.weighted_residuals[group]

    def along(pattern: Array) -> tuple[float, float]:
        """The size of a fault with this shape in time, and its standard deviation."""
        variance = information = pattern @ block @ pattern
        if excess:
            reach = precision.apply(np.bincount(group, pattern, precision.count))
            variance = variance + reach @ excess(reach)
        return pattern @ weighted / information, np.sqrt(variance) / information

    bias, bias_std = along(np.ones(len(group)))
    tests = {"bias": _log_tail((bias / bias_std) ** 2, 1)}
    if np.ptp(times):
        drift, drift_std = along(times - block.sum(axis=0) @ times / block.sum())
        tests["drift"] = _log_tail((drift / drift_std) ** 2, 1)
    if len(group) > 2 and not excess:
        tests["scatter"] = _log_tail(weighted @ np.linalg.solve(block, weighted), len(group))
        if rows.independent.all():
            # Noise alone makes values vary at least this much, whatever the signal.
            weights = rows["std"].to_numpy() ** -2
            spread = weights @ (rows.value - np.average(rows.value, weights=weights)) ** 2
            tests["stuck"] = max(stats.chi2.logcdf(spread, len(group) - 1), -700.0)
    fault = min(tests, key=tests.__getitem__)
    log_p = tests[fault] + np.log(len(tests))
    return {"fault": fault, "bias": bias, "bias_std": bias_std, "log_p": log_p}


def suspect_sensors(
    analysis: Analysis,
    qoi: QoI,
    *,
    false_alarm_rate: float = 0.05,
    noise: Noise | None = None,
    posterior: Posterior | None = None,
) -> pd.DataFrame:
    """Test each sensor against the analysis that all the others would give.

    Each channel is tested for a bias, a drift, too much scatter, and being stuck. The worst
    suspect is then left out and the rest are tested again, so that it does not implicate its
    neighbours. No true error need be known, and one time is enough.

    Parameters
    ----------
    false_alarm_rate
        At most this share of analyses with no faulty sensor name any suspect, if B and R are right.
    noise
        The data's true noise, such as ``consistency(analysis).noise``, where R is too optimistic.
        Then only bias and drift are tested.
    posterior
        As for `observation_impact`.

    Returns
    -------
    A row for each sensor, the most suspect first: its worst ``variable``, any ``fault``, that
    channel's ``bias`` with ``bias_std``, a ``p_value`` that allows for the number of tests, whether
    it is a ``suspect``, the QoI's change ``if_dropped``, and its position.
    """
    found = problem_of(analysis).require("suspect_sensors")
    require_probability(false_alarm_rate, "false_alarm_rate")
    terms, precision = found.terms, InnovationPrecision(analysis, posterior)
    table = terms.table.assign(independent=terms.noise.kind == "diagonal")
    sensitivity = found.by_data(qoi, Request(precision.posterior))
    effects = dropping_effects(precision, sensitivity, table.sensor)
    excess = None
    if noise is not None:
        require_noise(noise)
        true, _ = data_noise(terms, noise)
        excess = lambda values: true.action(values) - terms.noise.action(values)

    remaining = dict(iter(table.groupby(terms.channels)))
    channels = len(remaining)
    results: dict[int, dict[str, float | str]] = {}
    for removals_left in range(min(MOST_REMOVED, channels // 4), -1, -1):
        results |= {
            name: _test_channel(precision, rows, excess) for name, rows in remaining.items()
        }
        worst = min(remaining, key=lambda name: results[name]["log_p"])
        if not removals_left or results[worst]["log_p"] > np.log(false_alarm_rate / channels):
            break
        precision.remove(remaining.pop(worst).index.to_numpy())

    position = [name for name in ("x", "y", "z", "latitude", "longitude") if name in table]
    described = table.groupby(terms.channels)[["sensor", "variable", *position]].first()
    ranking = described.join(pd.DataFrame.from_dict(results, orient="index"))
    ranking = (
        ranking.sort_values("log_p", kind="stable").drop_duplicates("sensor").set_index("sensor")
    )
    ranking["p_value"] = np.minimum(1.0, channels * np.exp(ranking.log_p))
    ranking = ranking.assign(suspect=ranking.p_value < false_alarm_rate, if_dropped=effects)
    ranking["fault"] = ranking.fault.where(ranking.suspect, "")
    columns = ["variable", "fault", "bias", "bias_std", "p_value", "suspect", "if_dropped"]
    return ranking[columns + position]
