"""Impact factors as entries of a checkpoint's index, which name rows of its fields."""

from typing import Any

import numpy as np

from ...fields.arrays import Array, Layout
from ...impact.factors import ImpactFactors, weights_of
from ...impact.weighing import Factors, Weights
from .field_store import FieldReader, FieldWriter

# The names and orders below are part of the file format. True marks a dual.
NUMBERS = ("qoi_value", "posterior_variance", "optimiser_error", "iterations", "residual")
OF_CONTROL = {"point": False, "qoi_gradient": True, "influence": False}
OF_STATE = {
    "value": False,
    "tangent": False,
    "adjoint": True,
    "second_adjoint": True,
    "incoming": True,
}
OF_SOLVE = OF_STATE | {"adjoint": False, "second_adjoint": False}


def control_rows(layout: Layout, values: Array, fields: FieldWriter, dual: bool) -> list[int]:
    return [fields.add(*pair, dual) for pair in zip(layout.shown.spaces, layout.split(values))]


def control_values(spaces: list[int], rows: list[int], fields: FieldReader, dual: bool) -> Array:
    return np.concatenate([fields.get(*pair, dual) for pair in zip(spaces, rows)])


def described(impact: ImpactFactors, fields: FieldWriter) -> dict[str, object]:
    def rows(factors: Factors, names: dict[str, bool]) -> list[int]:
        space = factors.space
        own = (fields.add(space, getattr(factors, name), dual) for name, dual in names.items())
        return [fields.number_of(space), *own]

    weights, layout = weights_of(impact), weights_of(impact).layout
    of_control = {
        name: control_rows(layout, getattr(weights, name), fields, dual)
        for name, dual in OF_CONTROL.items()
    }
    states, solves = {}, {}
    for k in weights.in_turn(len(weights.states)):
        states[k] = rows(weights.states[k], OF_STATE)
        if k < len(weights.solves):
            solves[k] = [rows(solve, OF_SOLVE) for solve in weights.solves[k]]
    return {
        **{name: np.asarray(getattr(impact, name)).item() for name in NUMBERS},
        "controls": [fields.number_of(space) for space in layout.shown.spaces],
        "cost_scale": weights.scale,
        "control_is_list": layout.as_list,
        **of_control,
        "states": [states[k] for k in sorted(states)],
        "solves": [solves[k] for k in sorted(solves)],
    }


def restored(entry: dict[str, Any], fields: FieldReader) -> ImpactFactors:
    def factors(numbers: list[int], names: dict[str, bool]) -> Factors:
        space, *rows = numbers
        own = {name: fields.get(space, row, dual) for (name, dual), row in zip(names.items(), rows)}
        return Factors(layout=fields.layouts[space], **own)

    spaces = [fields.layouts[number].spaces[0] for number in entry["controls"]]
    weights = Weights(
        layout=Layout(spaces, as_list=entry["control_is_list"]),
        **{
            name: control_values(entry["controls"], entry[name], fields, dual)
            for name, dual in OF_CONTROL.items()
        },
        states=[factors(state, OF_STATE) for state in entry["states"]],
        solves=[[factors(solve, OF_SOLVE) for solve in step] for step in entry["solves"]],
        scale=entry.get("cost_scale", 1.0),
    )
    return ImpactFactors(**{name: entry[name] for name in NUMBERS}, _weights=weights)
