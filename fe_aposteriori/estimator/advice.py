"""What to improve: the actions that would take most from a budget."""

import numpy as np
import pandas as pd

UNEXPLAINED = "unexplained: "
MOST, WORTH_SAYING = 3, 0.02
HALVING = {
    "data": "Halve the noise of all the data",
    "background": "Halve the error of the background",
    "model": "Halve the model's random error",
}
REMOVING = {
    "data": "Correct the known errors of the data",
    "background": "Correct the known error of the background",
    "model": "Correct the known error of the model",
    "optimiser": "Optimise further",
    "discretisation: space": "Refine the mesh",
    "discretisation: time": "Shorten the time step",
}


def _noisiest(observations: pd.DataFrame) -> str:
    if (
        "sensor" not in observations
        or not 1 < observations.sensor.nunique() <= len(observations) / 2
    ):
        return ""
    shares = observations.groupby("sensor").variance.sum() / observations.variance.sum()
    return f" (sensor {shares.idxmax()!r} adds {shares.max():.0%} of its variance)"


def improvements(table: pd.DataFrame, observations: pd.DataFrame) -> pd.DataFrame:
    """Ranked by the squared error that each removes.

    A std is what is left with the cost as it is. Weighing the better input more can only lower it.
    """
    variance, rows = float((table["std"] ** 2).sum()), []
    # One cause can make both kinds of group disagree, so the two rows are one action.
    unexplained = table["std"][[str(name).startswith(UNEXPLAINED) for name in table.index]]
    kinds = " and the ".join(name.removeprefix(UNEXPLAINED) for name in unexplained.index)
    table = table.drop(unexplained.index[1:])
    for source, bias, std in table[["bias", "std"]].dropna().itertuples():
        is_unexplained = source in unexplained.index
        gain = (unexplained**2).sum() if is_unexplained else 0.75 * std**2
        left = np.sqrt(max(variance - gain, 0.0))
        action = HALVING.get(source, f"Halve the error of {source!r}")
        if is_unexplained:
            action = f"Find why the {kinds} disagree, and model or remove the cause"
        elif source == "data" and gain:
            action += _noisiest(observations)
        rows.append((source, f"{action}: that leaves a std of {left:.3g}.", left, gain))
        action, left = REMOVING.get(source, f"Calibrate {source!r}"), np.sqrt(variance)
        effect = f"that moves the value by {-bias:+.3g}, and the std stays {left:.3g}"
        rows.append((source, f"{action}: {effect}.", left, bias**2))
    found = pd.DataFrame(rows, columns=["source", "action", "std", "gain"]).set_index("source")
    found = found[found.gain > WORTH_SAYING * found.gain.sum()]
    return found.sort_values("gain", ascending=False, kind="stable").drop(columns="gain")[:MOST]
