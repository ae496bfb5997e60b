"""The maps in the report of a case, with their units and captions."""

from ..report.headlines import unit_or_words
from ..report.map_plots import maps
from ..report.page import Panel, Plot
from ..report.page_figures import LENGTH, map_plot, scalar_part, sensitivity_by_place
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


def _sensor_maps(solved: Solved, qoi: str) -> list[Plot]:
    case, found = solved.prepared.case, sensitivity_by_place(solved.budgets[qoi])
    plots = []
    for variable, values in found.items():
        of = f" of {variable}" * (len(found) > 1)
        unit = f"{unit_or_words(qoi, case.qois[qoi].unit)} per {data_unit(case, variable)}"
        caption = f"Each dot is a sensor: how {qoi} moves if all its readings{of} are 1 too high."
        plots.append(map_plot(maps({f"Sensitivity to the readings{of}": values}), caption, unit))
    return plots


def map_panels(solved: Solved, fields: dict[str, dict[str, Titled]]) -> list[Panel]:
    """``fields`` holds those of the analysis under "", and those of each QoI under its name."""
    if solved.prepared.size.dimension > 2:
        return [Panel(text="Open fields.pvd in ParaView to see fields in three dimensions.")]
    panels, on_globe = [], solved.prepared.case.mesh.kind == "sphere"
    for qoi, own in fields.items():
        plots, legends = _sensor_maps(solved, qoi) if qoi else [], _legends(solved, qoi)
        for name, each in own.items():
            if (part := scalar_part(each.field)) is not None:
                title = each.title + " (height)" * (len(each.field.subfunctions) > 1)
                plots.append(map_plot(maps({title: part}), *legends[name]))
        credit = "The coastlines, from GSHHG, are only a guide." * (on_globe and not qoi)
        panels += [Panel(qoi or "The best fit", credit, plots=plots)] * bool(plots)
    return panels
