"""The maps in the report of a case, with their units and captions."""

from collections.abc import Mapping

from ..report.headlines import unit_or_words
from ..report.map_plots import maps
from ..report.page import Plot
from ..report.page_figures import LENGTH, map_plot, scalar_part
from .fields import Titled
from .schema import Case
from .solving import Solved

ON_SPHERE = {"h": "m", "u": "m/s", "v": "m/s"}


def data_unit(case: Case, variable: str = "h") -> str:
    """A heat case states no unit for its data, but a mean of the state has the same one."""
    if case.mesh.kind == "sphere":
        return ON_SPHERE[variable]
    stated = {qoi.unit for qoi in case.qois.values() if qoi.of == "state" and qoi.unit}
    return stated.pop() if len(stated) == 1 else "unit of the data"


def _legends(solved: Solved, qoi: str) -> dict[str, tuple[str, str]]:
    """The caption and the unit of each field, by its name in ParaView."""
    case = solved.prepared.case
    state, own = data_unit(case), unit_or_words(qoi, case.qois[qoi].unit) if qoi else ""
    size = "mesh unit" + "²" * (solved.prepared.size.dimension == 2)
    size = "m²" if case.mesh.kind == "sphere" else size
    gap = "\n" if len(own + state) > 20 else " "
    legends = {
        "final_state": ("The fitted model at the end of the run.", state),
        "model_sensitivity": (
            f"Where an error that the model adds in every step would move {qoi} most.",
            f"{own} per {state}{gap}per {size}",
        ),
        "model_bias": (f"Where the model's known error biases {qoi}.", f"{own} per {size}"),
        "discretisation": (f"Where the mesh biases {qoi}: refine there.", f"{own} per {size}"),
    }
    for name, noun, unit in (
        ("initial", "initial state", state),
        ("diffusivity", "diffusivity", f"{LENGTH}²/s"),
        ("log_diffusivity", "logarithm of the diffusivity", f"ln({LENGTH}²/s)"),
    ):
        legends[f"analysis_{name}"] = f"The {noun} that fits best.", unit
        legends[f"increment_{name}"] = f"How the data changed the first guess of the {noun}.", unit
        legends[f"influence_{name}"] = (
            f"Where the doubt that is left in the {noun} goes with doubt in {qoi}. Far from zero, "
            "knowing it better would help.",
            f"{own} × {unit}",
        )
    return legends


def field_maps(solved: Solved, qoi: str, fields: Mapping[str, Titled]) -> list[Plot]:
    """Of a QoI's fields, or with no QoI of those of the analysis."""
    legends = _legends(solved, qoi)
    plots = []
    for name, each in fields.items():
        part = scalar_part(each.field)
        if part is not None:
            title = each.title + " (height)" * (len(each.field.subfunctions) > 1)
            plots.append(map_plot(maps({title: part}), *legends[name]))
    return plots
