"""Plots of the studies' results."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ..discretisation.refinement import RefinementStudy
from ..exceptions import InputError
from ..studies.bessel_fit import ModelErrorFit
from ..studies.consistency import Consistency
from ..studies.distributions import DistributionRanking
from ..studies.ensemble import EnsembleResult
from ..studies.placement import Placement
from ..studies.prior_weight import PriorWeight
from ..studies.second_order import SecondOrderEstimate
from .map_plots import maps
from .style import literal, panels
from .table_plots import bars

POSITIONS = ("x", "y", "z", "latitude", "longitude")


def remainders(table: pd.DataFrame) -> Figure:
    """Each column's magnitude against the size of the errors in the index, beside order 2."""
    figure, (axis,) = panels(1, 1, (6.0, 4.2))
    for name, column in table.abs().items():
        axis.loglog(table.index, column, "o-", label=literal(name))
    sizes = table.index.to_numpy(dtype=float)
    axis.loglog(
        sizes, 2 * table.abs().max().max() * (sizes / sizes.max()) ** 2, "k:", label="order 2"
    )
    axis.set(xlabel="scale of the errors", ylabel="|actual − estimate|")
    axis.legend(fontsize="small")
    return figure


def convergence(studies: Mapping[str, RefinementStudy]) -> Figure:
    """The actual and the estimated error of some titled studies, and the data's uncertainty."""
    figure, (axis,) = panels(1, 1, (6.4, 4.4))
    for name, study in studies.items():
        table, name = study.table.abs(), literal(name)
        (line,) = axis.loglog(table.unknowns, table.estimate, "x--", label=f"{name}: estimated")
        if table.actual.notna().any():
            style = {"color": line.get_color(), "mfc": "none", "label": f"{name}: actual"}
            axis.loglog(table.unknowns, table.actual, "o-", **style)
        axis.axhline(
            table.data_std.fillna(table["std"]).iloc[-1], color=line.get_color(), ls=":", lw=1
        )
    axis.plot([], [], "k:", lw=1, label="uncertainty from the data")
    axis.set(xlabel="unknowns", ylabel="error of the QoI")
    axis.legend(fontsize="small")
    return figure


def distributions(ranking: DistributionRanking, points: Mapping[str, int]) -> Figure:
    """The samples at some titled points, with the three families that fit each best."""
    figure, axes = panels(len(points), 3, (4.2, 3.2))
    for axis, (title, point) in zip(axes, points.items()):
        _, edges, _ = axis.hist(ranking.samples[:, point], bins=20, density=True, color="0.8")
        x = np.linspace(edges[0], edges[-1], 200)
        for family in ranking.bic.loc[point].nsmallest(3).index:
            axis.plot(x, ranking.fitted(point, family).pdf(x), label=family)
        axis.set(title=literal(title))
        axis.locator_params(axis="x", nbins=5)
        axis.legend(fontsize="x-small")
    return figure


def correlations(fit: ModelErrorFit) -> Figure:
    """The sampled correlations of model errors (dots), and the Bessel fits (lines)."""
    figure, axes = panels(2, 2, (4.8, 3.4))
    for axis, (direction, rows) in zip(axes, fit.correlations.groupby("direction")):
        for variable, own in rows.groupby("variable", sort=False):
            lags = [0, *own.index.get_level_values("lag")]
            (line,) = axis.plot(lags, [1, *own.fitted], label=variable)
            axis.plot(lags, [1, *own.sampled], "o", color=line.get_color())
        axis.axhline(0, color="black", lw=0.5)
        axis.set(title=f"{direction}: sampled (dots), fitted (lines)", xlabel="lag (degrees)")
        axis.legend()
    return figure


def ensemble(result: EnsembleResult) -> Figure:
    """The members' errors against the predicted distribution, and against their own estimates."""
    figure, (spread, paired) = panels(2, 2, (4.8, 3.8))
    members, (mean, variance) = result.members.dropna(), result.table.predicted
    x = mean + np.sqrt(variance) * np.linspace(-4, 4, 200)
    spread.hist(members.actual, bins="sqrt", density=True, color="0.8", label="members")
    spread.plot(x, stats.norm.pdf(x, mean, np.sqrt(variance)), label="predicted")
    spread.set(xlabel="error of the QoI", title=f"{len(members)} members")
    spread.legend()
    paired.plot(members.estimate, members.actual, ".")
    paired.axline((mean, mean), slope=1, color="black", lw=0.5)
    paired.set(xlabel="estimated", ylabel="actual", title=f"slope {result.paired_slope:.4f}")
    return figure


def observation_impact(table: pd.DataFrame) -> Figure:
    """The table of `observation_impact`."""
    titles = {"impact": "Impact on the QoI", "if_dropped": "Change of the QoI if dropped"}
    return bars(table, titles | {"sensitivity": "Change of the QoI for a bias of 1"})


def suspects(table: pd.DataFrame, *, most: int = 12) -> Figure:
    """The head of the table of `suspect_sensors`. A star marks each suspect."""
    head = table.head(most)
    names = []
    for name, row in head.iterrows():
        detail = f"{row.variable.replace('value', '')} {row.fault}".strip()
        names.append(f"{'★ ' * row.suspect}{name}" + (f": {detail}" if detail else ""))
    head = head.assign(
        score=head.bias / head.bias_std, evidence=-np.log10(head.p_value.clip(1e-20))
    )
    titles = {"evidence": "−log₁₀ p, up to 20", "score": "Bias, in standard deviations"}
    figure = bars(head.set_axis(names), titles | {"if_dropped": "Change of the QoI if dropped"})
    figure.axes[0].set_xlim(0, 20)
    return figure


def consistency(result: Consistency) -> Figure:
    """The channels whose residuals most exceed the assumed noise."""
    if not isinstance(result, Consistency):
        raise InputError("This plots what consistency() returns. An Analysis has plots.fit.")
    table = result.table
    if set(table.index.get_level_values("variable")) == {"value"}:
        table = table.droplevel("variable")
    if table["count"].max() == 1:  # One reading shows neither a variance nor a correlation.
        return bars(table, {"mean": "Residual"})
    titles = {"variance_ratio": "Variance, over the assumed", "mean": "Mean residual"}
    return bars(table, titles | {"autocorrelation": "Autocorrelation"})


def second_order(result: SecondOrderEstimate) -> Figure:
    """Each source's estimate to second order, and what it adds to the first-order one."""
    table = result.table.assign(gap=result.table.second_order - result.table.computed)
    return bars(table, {"second_order": "Error of the QoI", "gap": "Second order − first order"})


def placement(result: Placement) -> Figure:
    """What each candidate alone would gain, with the chosen ones numbered.

    For several QoIs there is a panel for their mean, and one for each.
    """
    position = [name for name in POSITIONS if name in result.scores]
    gains = {"Fall of the QoI's variance (%)": result.scores.reduction / result.variance}
    names = [c.removeprefix("reduction of ") for c in result.scores if c.startswith("reduction of")]
    if names:
        gains = {"Mean fall of the QoIs' variances (%)": result.scores.reduction / result.variance}
    for name in names:
        reduction = result.scores[f"reduction of {name}"]
        first = result.chosen.index[0]
        variance = result.chosen.loc[first, f"variance of {name}"] + reduction[first]
        gains[f"Fall of the variance of {name} (%)"] = reduction / variance
    if not position:
        return bars(100 * pd.DataFrame(gains), {title: literal(title) for title in gains})
    places = result.scores.set_index(position).index
    by_place = {title: 100 * each.set_axis(places) for title, each in gains.items()}
    return maps(by_place, marks=result.chosen)


def l_curve(result: PriorWeight) -> Figure:
    """The L-curve, the evidence and the QoI, as the weight of the prior changes."""
    table = result.table.dropna()
    best = table.loc[[result.weight]]
    figure, (curve, evidence, *rest) = panels(2 + ("qoi" in table), 3, (4.2, 3.6))
    curve.loglog(table.misfit, table.prior, "o-")
    curve.loglog(best.misfit, best.prior, "*", color="C1", markersize=15)
    for weight, row in table.iloc[::2].iterrows():
        label = f"{float(f'{weight:.2g}'):g}"
        curve.annotate(label, (row.misfit, row.prior), (7, 4), textcoords="offset points")
    curve.margins(0.15)
    curve.tick_params(which="minor", labelbottom=False)
    curve.set(title="L-curve, by weight", xlabel="misfit", ylabel="prior term, before its weight")
    evidence.plot(table.deviance, "o-")
    evidence.set(title="Evidence", ylabel="−2 log p, above its least", yscale="symlog", ylim=-0.3)
    for axis in rest:
        axis.plot(table.qoi, "o-")
        band = table.qoi - 2 * table["std"], table.qoi + 2 * table["std"]
        axis.fill_between(table.index, *band, alpha=0.2)
        axis.set(title="QoI, ± 2 std")
    for axis in (evidence, *rest):
        axis.axvspan(*np.clip(result.interval, *table.index[[0, -1]]), color="C1", alpha=0.2)
        axis.set(xlabel="weight of the prior (shaded: 95 %)", xscale="log")
    return figure
