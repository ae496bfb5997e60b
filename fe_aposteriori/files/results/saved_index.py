"""The part of a checkpoint that one rank handles: a JSON index, and tables."""

import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...writing import require_room, writing_to

# Version 2 adds inputs, tapes with no marks and scaled costs, and version 3 adds further meshes.
# A file has the lowest version that can hold it.
GROUP = "fe_aposteriori"
VERSION = 3
# The bytes by which HDF5's own records may grow when a group is added.
SLACK = 2**14


def write_index(path: Path, index: Mapping[str, object], version: int) -> None:
    """Add it to a closed checkpoint. Each DataFrame in it becomes a group of columns."""
    content = io.BytesIO()  # It is made in memory first, to learn its size.
    with h5py.File(content, "w") as staged:
        root = staged.create_group(GROUP)
        root.attrs["format_version"] = version

        def store(table: pd.DataFrame) -> dict[str, object]:
            group, labels = root.create_group(f"table_{len(root)}"), {}
            for name, column in table.items():
                if not pd.api.types.is_numeric_dtype(column):
                    column, texts = pd.factorize(column)
                    labels[name] = list(texts)
                group[name] = np.asarray(column)
            return {"$table": group.name, "columns": list(table), "labels": labels}

        root["index"] = np.frombuffer(json.dumps(index, default=store).encode(), np.uint8)
    require_room(path, len(content.getbuffer()) + SLACK)
    with writing_to(path):
        with h5py.File(content, "r") as staged, h5py.File(path, "r+") as file:
            staged.copy(GROUP, file)
        with path.open("rb+") as written:
            os.fsync(written.fileno())


def read_index(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")

    def restore(entry: dict[str, Any]) -> object:
        if not isinstance(entry.get("$table"), str):
            return entry
        columns = {name: file[entry["$table"]][name][()] for name in entry["columns"]}
        texts = {name: np.array(each)[columns[name]] for name, each in entry["labels"].items()}
        return pd.DataFrame(columns | texts)

    try:
        with h5py.File(path, "r") as file:
            if (version := file[GROUP].attrs["format_version"]) <= VERSION:
                return json.loads(file[GROUP]["index"][()].tobytes(), object_hook=restore)
    except PermissionError:
        raise InputError(f"There is no permission to read {path}.") from None
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is damaged, or was not written by save_results.") from None
    raise InputError(f"{path} has format {version}, from a later release of fe_aposteriori.")
