"""Model errors, as the differences between a coarse and a fine model over one step."""

import firedrake as fd
from pyadjoint import no_annotations

from ..exceptions import InputError
from ..fields.arrays import Control, Layout, function, view
from ..models.model import Model, matching_steps, states_of
from ..operators.transfer import Transfer
from ..progress import progress_of


@no_annotations
def one_step_differences(
    coarse: Model,
    fine: Model,
    fine_control: Control,
    *,
    coarse_control: Control | None = None,
    progress: bool = True,
) -> list[fd.Function]:
    """For each step of the coarse model, its result minus the fine model's, from the same start.

    The fine model runs once. Its states go to the coarse mesh by an L² projection that conserves
    the integral of each scalar, such as mass.

    Parameters
    ----------
    coarse, fine
        The fine model's times must include all of the coarse one's.
    fine_control, coarse_control
        Their controls. The coarse one matters only if the steps read it; by default it is the
        first projected state.
    """
    nearest = matching_steps(coarse.times, fine.times)
    if len(coarse.space) != len(fine.space) or coarse.space.value_shape != fine.space.value_shape:
        raise InputError("The two models must have the same variables.")
    transfer = Transfer(Layout([coarse.space]), Layout([fine.space]))
    differences: list[fd.Function] = []
    before = None
    with progress_of("One-step differences", coarse.space.comm, progress) as report:
        for k, state in zip(range(nearest[-1] + 1), states_of(fine, fine_control)):
            if k not in nearest:
                continue
            after = function(coarse.space, transfer.project(view(state)))
            coarse_control = after if coarse_control is None else coarse_control
            if before is not None:
                stepped = coarse.step(len(differences), before, coarse_control)
                differences.append(function(coarse.space, view(stepped) - view(after)))
            before = after
            report(k / nearest[-1], f"{len(differences)} steps")
    return differences
