"""Reads a tape block by block, with a rule for each kind, and leaves it as it was."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block, no_annotations
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from ...exceptions import TapeError
from ...fields.arrays import Array
from ...operators.boundary import Data, data_of
from ...operators.interpolation import Interpolation
from ...operators.library import Library
from ...operators.matrices import Parameters
from ...operators.slots import terminals_of
from ..blocks import OVERWRITTEN, ProgramBlock, Reading
from ..steps.array_steps import Arithmetic, Linear, Mark, Refused, merge, select
from ..steps.builder import Solve, Unsupported, prepare
from ..steps.foreign import Foreign
from ..steps.form_steps import FieldStep
from ..steps.in_place import in_place, reads_result
from ..steps.solves import with_boundary_values
from ..steps.step import Variable
from ..sweeps.program import MOVED_MESH, Copies
from . import stock
from .amendments import Amended
from .conversion import Kept, checkpoint_of, space_of
from .events import Entry
from .frozen_matrices import CANNOT_FOLLOW, Assembly, lag_of, matrix_terminals
from .history import Doubt, Versions, name_of, part_slice, present_values
from .witnesses import Witness, Witnesses

VARYING_MATRIX = (
    "An assembled matrix holds {name}, which depends on a control, and the tape does not record "
    "the assembly of matrices. Use the form in place of its matrix."
)


class Refusal(Exception):
    """Not even the block's own methods would give the right numbers."""


class Reader(Amended):
    """``is_replayed`` says that pyadjoint has overwritten the recorded fields since."""

    @no_annotations
    def __init__(
        self,
        library: Library,
        blocks: Sequence[Block],
        controls: Sequence[BlockVariable],
        *,
        is_fresh: bool = False,
        is_replayed: bool = False,
        restart: Mapping[BlockVariable, Array] | None = None,
    ) -> None:
        super().__init__(library, blocks, controls, is_fresh, restart)
        self.is_replayed = is_replayed
        self.kept_inputs: dict[BlockVariable, Kept] = {}
        self.read_by_own_blocks: dict[Variable, Array] = {}
        self.constants_in_stock_forms: dict[Variable, fd.Constant] = {}
        self._witnesses = Witnesses(self.variables, is_replayed or restart is not None)
        self._stock_solves, self._solves = stock.Solves(blocks), dict[int, Solve]()
        self._assemblies: dict[int, Assembly] = {}
        self._conditions: dict[BlockVariable, Block] = {}
        self.snapshots: dict[int, Versions] = {}
        self._moves = Counter(mesh for block in blocks if (mesh := _moved_by(block)))
        self._first_parts: dict[Variable, tuple[Variable, slice]] = {}
        self._marks = 0
        self.assigned_numbers: dict[Variable, BlockVariable] = {}
        self.runs: dict[Variable, list[Variable]] = {}
        self._keywords: Mapping[str, object] = {}
        for number, entry in enumerate(self.journal.along(blocks)):
            if entry.block.get_outputs():
                self._read_block(number, entry)
            else:
                self.before_block(entry)
        self._require_linked_solutions(blocks)
        watched = {id(each.block) for each in self.journal.entries}
        self.is_watched = all(id(b) in watched or not stock.symbolic_in(b) for b in blocks)

    @property
    def witnesses(self) -> list[Witness]:
        return list(self._witnesses)

    def _require_linked_solutions(self, blocks: Sequence[Block]) -> None:
        """``restrict=True`` solves for a hidden field, and copies it with annotation off."""
        solves = list(filter(stock.is_restricted_solver, blocks))
        others = (block for block in blocks if solves and block not in solves)
        read = {id(each.output) for block in others for each in block.get_dependencies()}
        for (solution,) in (block.get_outputs() for block in solves):
            if id(solution.output) not in read and self.variables[solution].varies:
                raise TapeError(
                    f"The tape loses the solution of block {blocks.index(solves[0])}, as it does "
                    "for any solver object whose problem has restrict=True. Leave that out."
                )

    def _read_block(self, number: int, entry: Entry) -> None:
        block, self._keywords = entry.block, entry.keywords
        outputs, kind = block.get_outputs(), stock.KINDS.get(type(block))
        step = f", in step {self._marks - 1}" if self._marks else ""
        title = str(block) if isinstance(block, ProgramBlock) else type(block).__name__
        self.place = f"block {number} ({title}{step}), which computes {name_of(outputs[0].output)}"
        self.before_block(entry)
        self.in_block = {id(each.output): each for each in block.get_dependencies()}
        self._witnesses.distrust_late_checkpoints(block, kind)
        if kind == "condition":
            self._conditions[outputs[0]] = block
            return
        if all(each in self.controls for each in outputs):
            results = [self.controls[each] for each in outputs]
        else:
            results = self._results(block, kind)
        self.after_block(entry, results)
        for source, variable in zip(outputs, results):
            self.bind(source, variable)
            if source not in self.controls:
                self._witnesses.note(block, source, variable, self.place)
        if mesh := _moved_by(block):
            self._moves[mesh] -= 1

    def _results(self, block: Block, kind: str | None) -> list[Variable]:
        try:
            if isinstance(block, ProgramBlock):
                return [self._own(block)]
            try:
                if kind is None:
                    raise Unsupported("a type of its own")
                return [RULES[kind](self, block)]
            except Unsupported as reason:
                return self._foreign(block, str(reason))
        except Refusal as reason:
            inputs = [self.of(each) for each in self._sources(block)[1]]
            spaces = [space_of(each.output) for each in block.get_outputs()]
            return [self.add(Refused(str(reason), inputs, space)) for space in spaces]

    def _has_moved(self, mesh: fd.MeshGeometry) -> bool:
        """Whether the mesh's shape here depends on a control, or is not its last."""
        if self._moves[mesh]:
            return True
        held = (self.versions.get(id(each)) for each in (mesh, mesh.coordinates))
        return any(versions and versions.held[-1].varies for versions in held)

    def _require_still(self, block: Block) -> None:
        for mesh in (each.output for each in block.get_dependencies()):
            if isinstance(mesh, fd.MeshGeometry) and self._has_moved(mesh):
                if mesh.extruded:
                    raise Refusal("The tape does not follow an extruded mesh that moves.")
                raise Unsupported("a mesh that moves")

    def _sources(self, block: Block) -> tuple[list[Block], list[BlockVariable]]:
        """The blocks of its Dirichlet conditions, and all that it and they read."""
        reads = block.get_dependencies()
        conditions = [self._conditions[each] for each in reads if each in self._conditions]
        sources = [*reads, *(each for b in conditions for each in b.get_dependencies())]
        return conditions, [each for each in dict.fromkeys(sources) if each not in self._conditions]

    def _has_varied(self, terminal: fd.Function | fd.Constant) -> bool:
        now, versions = self.guess(terminal), self.versions.get(id(terminal))
        return any(each.varies for each in (versions.held if versions else [now]))

    def _foreign(self, block: Block, reason: str) -> list[Variable]:
        for terminal in filter(self._has_varied, stock.inside_matrices(block)):
            raise Refusal(VARYING_MATRIX.format(name=name_of(terminal)))
        if self._keywords.keys() & {"subset", "bcs"}:
            raise Refusal(f"A block with {reason} loses its subset= or bcs=.")
        for bc in stock.conditions_of(block):
            data = self.data_in(bc).expression
            if data is not data_of(bc).expression:
                raise Refusal(
                    f"A solve with {reason} cannot follow a condition's set_value or homogenize. "
                    "Keep its data in a Function, and assign to that."
                )
            is_expression = not isinstance(data, fd.Function)
            if is_expression and any(self.guess(each).varies for each in terminals_of(data)):
                raise Refusal(
                    f"A solve with {reason} cannot differentiate Dirichlet data that are an "
                    "expression. Interpolate them into a Function first."
                )
        conditions, sources = self._sources(block)
        step = Foreign([*conditions, block], sources, list(map(self.of, sources)), reason)
        whole, count = self.add(step), len(block.get_outputs())
        return [whole] if count == 1 else [self.add(step.pick(k)) for k in range(count)]

    def _own_input(self, reading: Reading) -> Variable:
        """Our own blocks know what they read, even if the tape does not."""
        values, item = reading.variable.value, reading.item
        variable = None if reading.source is None else self.of(reading.source)
        if values is None and not reading.bypassed:  # The block has forgotten it.
            assert variable is not None
            return variable
        if reading.source in self.controls:
            assert variable is not None
            self.read_by_own_blocks.setdefault(variable, values)
            return variable
        if variable is not None and variable not in self.leaves:
            if not reading.bypassed or variable in self.edited:
                return variable
            if variable.varies and not reading.is_guess:
                raise Refusal(OVERWRITTEN.format(name=str(item)))
            variable = None
        snapshots = self.snapshots.setdefault(id(item), Versions(item)).held
        for known in (variable, *snapshots[-1:]):
            if known is not None and known.holds(values):
                self.doubts.pop(known, None)
                return known
        snapshots.append(self.leaf(item, values))
        return snapshots[-1]

    def _own(self, block: ProgramBlock) -> Variable:
        if any(self._has_moved(geometry.mesh) for geometry, _ in block.program.shapes):
            raise Refusal(MOVED_MESH)
        variables = Copies({each.variable: self._own_input(each) for each in block.readings})
        is_current = self.is_fresh and all(each.value is not None for each in variables.values())
        for step in block.program.copy(variables).steps:
            self.add(step)
            self._marks += isinstance(step, Mark)
            if is_current and step.seen is not None:
                step.seen = [each.value for each in step.inputs]
            else:
                step.seen = step.output.value = None  # type: ignore[assignment]
        self.program.shapes |= block.program.shapes
        for source in block.kept_inputs.keys() & self.controls.keys():
            self.kept_inputs.setdefault(source, block.kept_inputs[source])
        if block.states:
            self.runs[variables[block.result]] = [self.of(each) for each in block.states]
        return variables[block.result]

    def lookup(self, terminal: fd.Function | fd.Constant) -> Variable:
        variable = super().lookup(terminal)
        if isinstance(terminal, fd.Constant) and id(terminal) not in self.in_block:
            self.constants_in_stock_forms[variable] = terminal
        return variable

    def _arithmetic_block(self, block: Block) -> Variable:
        inputs = list(map(self.of, block.get_dependencies()))
        if any(each.space is not None for each in inputs):
            raise Unsupported("a field as an operand")
        return self.add(Arithmetic(stock.operator_of(block), inputs))

    def _assign_block(self, block: Block) -> Variable:
        subset = self._keywords.get("subset")
        if subset is None:
            return self._assigned_everywhere(block)
        before = self._left_by(block.get_outputs()[0], "an assignment on a subset")
        return self.on_subset(self._assigned_everywhere(block), before, subset)

    def _assigned_everywhere(self, block: Block) -> Variable:
        target, sources = block.get_outputs()[0].output, block.get_dependencies()
        expression = stock.assigned_expression(block)
        if expression is None and isinstance(expression := sources[0].output, float):
            return self.assigned(self.of(sources[0]), target.function_space())
        if not isinstance(expression, ufl.classes.Expr | ufl.BaseForm):
            raise Unsupported(f"a {type(expression).__name__} to assign")
        own = self.in_block.get(id(target))
        is_first_reading = own is not None and own not in self.variables
        result = self.assigned(expression, target.function_space())
        before = self.variables.get(own) if own is not None else None
        if own in self.journal.inputs:
            return result
        if before in self._first_parts:
            self.doubt_late_checkpoint(target, *self._first_parts.pop(before), result)
        elif is_first_reading and before is not None:
            self.doubt_late_checkpoint(target, before, slice(None), result)
        return result

    def _constant_block(self, block: Block) -> Variable:
        target, inputs = block.get_outputs()[0].output, list(map(self.of, block.get_dependencies()))
        count = int(np.prod(target.ufl_shape))
        if (listed := stock.assigned_numbers(block)) is None:
            (source,) = inputs
            if source in self.leaves and isinstance(block.get_dependencies()[0].output, float):
                variable = self.leaf(target, np.resize(source.value, count))
                self.assigned_numbers[variable] = block.get_dependencies()[0]
                return variable
            if count == 1:
                return self.copied(source)
            return self.add(
                Linear("assign", None, (source, lambda v: np.resize(v, count), _folded(source)))
            )
        values, places = listed
        if not places:
            return self.leaf(target, values)
        values[places] = 0.0
        units = np.eye(count)[places]
        terms = [
            (v, lambda x, e=e: x * e, lambda y, e=e: np.array([e @ y]))
            for v, e in zip(inputs, units)
        ]
        return self.add(Linear("assign", None, (self.fixed(values), np.copy, np.copy), *terms))

    def _part_block(self, block: Block) -> Variable:
        source, space = block.get_dependencies()[0], space_of(block.get_outputs()[0].output)
        is_first_reading, whole = source not in self.variables, self.of(source)
        part = self.add(
            select(whole, where := part_slice(whole.space, stock.part_index(block)), space)
        )
        if is_first_reading and source not in self.journal.inputs:
            self._first_parts[part] = (whole, where)
        return part

    def _merge_block(self, block: Block) -> Variable:
        part, whole = map(self.of, block.get_dependencies())
        return self.add(merge(whole, part_slice(whole.space, stock.part_index(block)), part))

    def _coordinates_block(self, block: Block) -> Variable:
        return self.of(block.get_dependencies()[0])

    def _assemble_block(self, block: Block) -> Variable:
        self._require_still(block)
        form = stock.assembled_form(block)
        if isinstance(form, ufl.Interpolate) and any(map(self._has_moved, form.ufl_domains())):
            operand = expand_derivatives(form.ufl_operands[0])
            geometric = (ufl.classes.GeometricQuantity, ufl.classes.Derivative)
            if any(has_type(operand, each) for each in geometric) or len(form.ufl_domains()) > 1:
                raise Refusal("Firedrake's tape does not link an interpolation to a moving mesh.")
        result = self.assembled(form, self._compiler_parameters(stock.compiler_parameters(form)))
        if self._keywords.get("bcs"):
            return self._with_conditions(result)
        step = self.program.steps[-1] if isinstance(form, ufl.Interpolate) else None
        if isinstance(step, FieldStep) and isinstance(step.engine, Interpolation):
            output = block.get_outputs()[0]
            if reads_result(form, output.output):
                return in_place(step, form, output.output, self.add)
            if step.engine.is_partial:
                return self._keep_the_rest(step, output)
        return result

    def _compiler_parameters(self, guessed: Parameters | None) -> Parameters | None:
        """With no journal, the forms' cached assemblers are the only clue."""
        given = self._keywords.get("form_compiler_parameters", guessed)
        return stock.chosen_parameters(given if isinstance(given, Mapping) else None)

    def _with_conditions(self, load: Variable) -> Variable:
        """``assemble`` puts zeros in their rows, or else their data."""
        given = self._keywords["bcs"]
        conditions = stock.dirichlet(given)
        count = len(list(given)) if isinstance(given, Iterable) else 1
        has_state = self._keywords.get("current_state") is not None
        if has_state or self._keywords.get("diagonal") or len(conditions) != count:
            raise Refusal("The tape drops an EquationBC, current_state= or diagonal= of assemble.")
        if load.space is None:
            return load
        zeros = self._keywords.get("zero_bc_nodes", True)
        data = [Data(ufl.zero()) if zeros else self.data_in(bc) for bc in conditions]
        values = [self.boundary_data(d, bc.function_space()) for d, bc in zip(data, conditions)]
        self.note_recovered(load, "the conditions that were given to assemble")
        boundary = self.boundary_of(load.space, conditions)
        return self.add(with_boundary_values(boundary, load, values))

    def _left_by(self, source: BlockVariable, what: str) -> Variable:
        """The values of a field that a block writes only in part."""
        target = source.output
        if not self.is_unknown(target):
            before = self.guess(target)
            self.note_recovered(before, f"the values that {what} leaves")
            return before
        if source in self.journal.written_in_part:
            return self.leaf(target, self.journal.written_in_part[source])
        candidates = [present_values(target), 0.0 * present_values(target)]
        if self._witnesses.is_as_recorded(source):
            candidates.insert(0, checkpoint_of(source).copy())
        before = self.leaf(target, candidates[0])
        self.doubts[before] = Doubt(target, before, "likely", lambda: candidates)
        return before

    def _keep_the_rest(self, step: FieldStep, source: BlockVariable) -> Variable:
        """An interpolation on a subset leaves the other unknowns as they were."""
        before = self._left_by(source, "an interpolation on a subset")
        engine = step.engine
        outside = lambda values: np.where(engine.untouched, values, 0.0)  # type: ignore[union-attr]
        terms = [(step.output, np.copy, np.copy), (before, outside, outside)]
        return self.add(Linear("interpolate", step.output.space, *terms))

    def _solve_block(self, block: Block) -> Variable:
        self._require_still(block)
        if (solve := self._solves.get(key := stock.solver_identity(block) or 0)) is None:
            found = self._stock_solves.read(block, self._keywords)
            parameters = self._compiler_parameters(found.problem.compiler_parameters)
            problem = replace(found.problem, compiler_parameters=parameters)
            solve = prepare(self.library, problem, found.loads, found.reads_old)
            if key:
                self._solves[key] = solve
                self._assemblies[key] = Assembly(problem, matrix_terminals(problem))
        for source in self._sources(block)[1]:
            if not isinstance(source.output, fd.MeshGeometry | fd.Constant):
                self.in_block.setdefault(id(source.output), source)
        return self.solved(self._with_kept_matrix(solve, self._assemblies[key]) if key else solve)

    def _with_kept_matrix(self, solve: Solve, assembly: Assembly) -> Solve:
        """The same solve, unless its solver has kept a matrix that is out of date."""
        lag = lag_of(assembly.problem)
        if lag == 1 and "keeps_matrix" not in self._keywords:
            return solve
        now = [self.guess(each) for each in assembly.terminals]
        if assembly.held is None or (lag == 1 and not self._keywords["keeps_matrix"]):
            assembly.held = now
        if now == assembly.held:
            return solve
        if lag > 1:
            raise Refusal(CANNOT_FOLLOW)
        if assembly.stale is None:
            assembly.stale = prepare(self.library, assembly.with_stand_ins(), solve.loads, False)
        for stand_in, variable in zip(assembly.stand_ins or (), assembly.held):
            self.hold(stand_in, variable, None)
        return assembly.stale


def _folded(source: Variable) -> Callable[[Array], Array]:
    return lambda dual: dual.reshape(-1, len(source.value)).sum(axis=0)


def _moved_by(block: Block) -> fd.MeshGeometry | None:
    """The mesh whose coordinates the block writes."""
    item = block.get_outputs()[0].output if block.get_outputs() else None
    if stock.KINDS.get(type(block)) == "coordinates" or not isinstance(item, fd.Function):
        return None
    space = item.function_space()
    return space.mesh() if len(space) == 1 and space.mesh().coordinates is item else None


RULES: dict[str, Callable[[Reader, Block], Variable]] = {
    "arithmetic": Reader._arithmetic_block,
    "assemble": Reader._assemble_block,
    "assign": Reader._assign_block,
    "constant": Reader._constant_block,
    "coordinates": Reader._coordinates_block,
    "merge": Reader._merge_block,
    "part": Reader._part_block,
    "solve": Reader._solve_block,
}
