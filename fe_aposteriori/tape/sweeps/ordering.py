"""An order of a program's steps in which few large fields are in use at once."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from ..steps.array_steps import Mark
from ..steps.step import Step, Variable


def _preparations(steps: Sequence[Step]) -> dict[Variable, Step]:
    """What is made from the data alone, with no solve, for later steps to read."""
    read, made = {each for step in steps for each in step.inputs}, {step.output for step in steps}
    found: dict[Variable, Step] = {}
    for step in steps:
        is_plain = not (step.output.varies or step.is_solve or isinstance(step, Mark))
        if (
            is_plain
            and step.output in read
            and all(v in found or v not in made for v in step.inputs)
        ):
            found[step.output] = step
    return found


def _promptly(steps: Sequence[Step], heavy: Collection[Variable]) -> list[Step]:
    """With what only consumes a field moved up to it, such as misfits that follow the time loop."""
    last_reader = {each: step for step in steps for each in step.inputs}
    rank: dict[Variable, tuple[int, int]] = {}
    read_until: dict[Variable, int] = {}
    for index, step in enumerate(steps):
        made = [each for each in step.inputs if each in rank]
        latest, place = max(made, key=rank.__getitem__, default=None), index
        if latest is not None and step.output not in heavy:
            place = rank[latest][0]
        elif latest is not None and latest in heavy and last_reader[latest] is step:
            # Its output takes the room of that field only once the other readers have run.
            place = read_until[latest]
        rank[step.output], read_until[step.output] = (place, index), place
        read_until.update({each: max(read_until[each], place) for each in made})
    return sorted(steps, key=lambda step: rank[step.output])


def _when_needed(steps: Sequence[Step], waiting: Mapping[Variable, Step]) -> Iterator[Step]:
    """The steps, each after those of the waiting ones that it is the first to need."""
    left, pending = dict(waiting), list(reversed(steps))
    while pending:
        if missing := next((each for each in pending[-1].inputs if each in left), None):
            pending.append(left.pop(missing))
        else:
            yield pending.pop()


def thrifty_order(steps: Sequence[Step], heavy: Collection[Variable]) -> list[Step]:
    prepared = _preparations(steps)
    others = [step for step in steps if step.output not in prepared]
    return list(_when_needed(_promptly(others, heavy), prepared))
