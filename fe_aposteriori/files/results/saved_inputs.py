"""A budget's sensitivities to its inputs, as entries of a checkpoint's index."""

from typing import TypeAlias

import firedrake as fd
import numpy as np
import pandas as pd

from ...fields.arrays import function, to_array
from ...fields.points import by_position
from ...impact.inputs import Sensitivity
from .field_store import FieldReader, FieldWriter

Entry: TypeAlias = dict | list | None
Restored: TypeAlias = Sensitivity | pd.Series | None | list["Restored"]


def described(given: Sensitivity | list[Sensitivity], fields: FieldWriter) -> Entry:
    if isinstance(given, list):
        return [described(each, fields) for each in given]
    if not isinstance(given, fd.Function):
        return {"numbers": np.asarray(given).tolist()}
    space = given.function_space()
    points = by_position(given) if len(space) == 1 else None
    if points is not None:
        return {"points": points.reset_index()}
    if not fields.can_hold(space):
        return None
    return {"space": fields.number_of(space), "row": fields.add(space, to_array(given))}


def restored(entry: Entry, fields: FieldReader) -> Restored:
    if not isinstance(entry, dict):
        return entry and [restored(each, fields) for each in entry]
    if "numbers" in entry:
        return np.array(numbers) if isinstance(numbers := entry["numbers"], list) else numbers
    if "points" in entry:
        return entry["points"].set_index(list(entry["points"])[:-1]).value
    space = fields.layouts[entry["space"]].spaces[0]
    return function(space, fields.get(entry["space"], entry["row"]))
