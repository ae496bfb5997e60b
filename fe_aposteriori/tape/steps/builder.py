"""Turns UFL into steps: assignments, assemblies, interpolations and solves."""

import operator
from collections.abc import Hashable, Mapping
from functools import partial
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint.adjfloat import Operator
from pyop2 import op2
from ufl.algorithms.analysis import extract_arguments, extract_base_form_operators

from ...fields.arrays import Array, Space, is_real, local_size, to_array
from ...operators.boundary import Data, data_of
from ...operators.equation import Problem
from ...operators.form_engine import FormEngine
from ...operators.forms import total
from ...operators.interpolation import Interpolation
from ...operators.library import Library
from ...operators.matrices import Parameters
from ...operators.settings import with_defaults
from ...operators.slots import Terminal, is_uniform, space_key, terminals_of
from ..sweeps.program import Program
from .array_steps import Arithmetic, Combination, Copy, Linear, Pairing, Refused, Weight, spread
from .dual_interpolation import DualInterpolation
from .form_steps import FieldStep, FunctionalStep
from .solves import Loads, Solve, SolveWriter, planned
from .step import Step, Variable

Expression: TypeAlias = ufl.classes.Expr
Terms: TypeAlias = list[tuple[Weight, Variable]]
OPERATORS = {
    ufl.classes.Sum: Operator(operator.add, 2),
    ufl.classes.Product: Operator(operator.mul, 2),
    ufl.classes.Division: Operator(operator.truediv, 2),
    ufl.classes.Power: Operator(operator.pow, 2),
    ufl.classes.Abs: Operator(operator.abs, 1),
}
EXTREME = (
    "An interpolation with access={access} also compares with what its result held before, which "
    "the tape does not record. Interpolate a smooth maximum or minimum of the fields instead."
)


class Unsupported(Exception):
    """No step of ours does this. The message completes "It has …"."""


def split_residual(residual: ufl.BaseForm) -> tuple[ufl.Form, Loads]:
    """The integrals of a residual, and its terms that are assembled already, with their weights."""
    forms: list[ufl.Form | None] = []
    loads = []

    def visit(weight: Expression | float, term: ufl.BaseForm) -> None:
        if isinstance(term, ufl.FormSum):
            for own, component in zip(term.weights(), term.components()):
                visit(weight * own, component)
        elif isinstance(term, ufl.Form):
            forms.append(term if weight == 1 else weight * term)
        elif isinstance(term, fd.Cofunction | ufl.Interpolate):
            loads.append((weight, term))
        elif not isinstance(term, ufl.ZeroBaseForm):
            raise Unsupported("an assembled matrix or a Slate expression in its residual")

    visit(1, residual)
    if (form := total(forms)) is None or form.base_form_operators():
        raise Unsupported("an external operator or an interpolation inside its residual")
    return form, loads


def applies_itself(bc: fd.DirichletBC) -> bool:
    """Whether a subclass does something of its own, beyond choosing its nodes and its data."""
    methods = ("apply", "set", "zero")
    return any(getattr(type(bc), name) is not getattr(fd.DirichletBC, name) for name in methods)


def prepare(library: Library, problem: Problem, loads: Loads, reads_old: bool) -> Solve:
    """``reads_old`` says that a linear problem's forms hold its own solution."""
    if not all(isinstance(bc, fd.DirichletBC) for bc in problem.bcs):
        raise Unsupported("an EquationBC")
    if any(map(applies_itself, problem.bcs)):
        raise Unsupported("a subclass of DirichletBC with its own apply, set or zero")
    return planned(library, problem, loads, reads_old)


class Builder:
    """Adds steps to a program. A subclass says which variable a field or a ``Constant`` holds."""

    def __init__(self, library: Library) -> None:
        self.library, self.program, self.place = library, Program(), ""
        self._stand_ins: dict[int, tuple[fd.Function, Variable]] = {}
        self._known: dict[Hashable, Variable] = {}

    def lookup(self, terminal: Terminal) -> Variable:
        raise NotImplementedError

    def guess(self, terminal: Terminal) -> Variable:
        """As ``lookup``, for a value on which no result depends."""
        return self.lookup(terminal)

    def may_vary(self, variable: Variable) -> bool:
        """Whether it depends on a control, or may turn out to."""
        return variable.varies

    def number_on_boundary(self, number: float, space: Space) -> tuple[Variable, bool]:
        return self.fixed(number), True

    def _read(self, terminal: Terminal) -> Variable:
        stand_in = self._stand_ins.get(id(terminal))
        return self.lookup(terminal) if stand_in is None else stand_in[1]

    def add(self, step: Step) -> Variable:
        step.place = self.place
        step.output.varies = any(each.varies for each in step.causes)
        self.program.steps.append(step)
        return step.output

    def _assume_shapes(self, engine: FormEngine | Interpolation) -> None:
        self.program.shapes.update((each, each.shape) for each in engine.fingerprints.geometries)

    @staticmethod
    def fixed(values: Array | float, space: Space | None = None) -> Variable:
        size = np.size(values) if space is None else local_size(space)
        return Variable(space, np.full(size, values, dtype=float))

    def copied(self, source: Variable) -> Variable:
        """A copy of data is an input in its own right. One of a state needs no step."""
        return source if source.varies else self.add(Copy(source))

    def _arithmetic(self, kind: type, *operands: Weight) -> Weight:
        if not any(isinstance(each, Variable) for each in operands):
            return float(OPERATORS[kind].sp_operator(*operands))
        inputs = [each if isinstance(each, Variable) else self.fixed(each) for each in operands]
        return self.add(Arithmetic(OPERATORS[kind], inputs))

    def _terms(self, parsed: Weight | Terms, space: Space) -> Terms:
        if isinstance(parsed, list):
            return parsed
        if isinstance(parsed, Variable):
            return [(1.0, self.add(spread(parsed, 1, space)))]
        return [(1.0, self.fixed(parsed, space))]

    def _scaled(self, terms: Terms, kind: type, by: Weight | Terms) -> Terms:
        if isinstance(by, list):
            raise Unsupported("a product of fields in an assignment")
        unit = lambda weight: kind is ufl.classes.Product and weight == 1.0
        return [(by if unit(w) else self._arithmetic(kind, w, by), field) for w, field in terms]

    def _parse(self, node: Expression | float, space: Space) -> Weight | Terms:
        """What ``assign`` makes of an expression: a number, or a weighted sum of fields."""
        if isinstance(node, fd.Function | fd.Cofunction | fd.Constant):
            if not is_uniform(node):
                if space_key(node.function_space()) != space_key(space):
                    raise Unsupported("an assignment between different meshes")
                return [(1.0, self._read(node))]
            count, uniform = int(np.prod(node.dat.dim)), self._read(node)
            return uniform if count == 1 else [(1.0, self.add(spread(uniform, count, space)))]
        if isinstance(node, ufl.BaseForm):
            return [(1.0, self.assembled(node))]
        if isinstance(node, ufl.classes.Zero):
            return 0.0
        if isinstance(node, ufl.classes.ScalarValue) or not isinstance(node, ufl.classes.Expr):
            return float(node)
        if isinstance(node, ufl.classes.Indexed | ufl.classes.ComponentTensor):
            return self._parse(node.ufl_operands[0], space)
        if (kind := type(node)) not in OPERATORS:
            raise Unsupported(f"a {kind.__name__} in a weight")
        operands = [self._parse(each, space) for each in node.ufl_operands]
        numbers = [each for each in operands if not isinstance(each, list)]
        if len(numbers) == len(operands):
            return self._arithmetic(kind, *numbers)
        left, right = operands[0], operands[-1]
        if kind is ufl.classes.Sum:
            return self._terms(left, space) + self._terms(right, space)
        if kind is ufl.classes.Product and isinstance(right, list):
            return self._scaled(right, kind, left)
        assert isinstance(left, list)
        return self._scaled(left, kind, right)

    def combined(self, terms: Terms, space: Space | None) -> Variable:
        if len(terms) == 1 and terms[0][0] == 1.0:
            return self.copied(terms[0][1])
        return self.add(Combination(terms, space))

    def assigned(self, source: Expression | Variable, space: Space) -> Variable:
        """``Function(space).assign(source)``, where a variable holds one number."""
        parsed = source if isinstance(source, Variable) else self._parse(source, space)
        return self.combined(self._terms(parsed, space), space)

    def _weighted(self, terms: Loads, parameters: Parameters | None = None) -> Variable:
        fields = [self.assembled(term, parameters) for _, term in terms]
        weights = [self._parse(weight, fields[0].space) for weight, _ in terms]
        if any(isinstance(each, list) for each in weights):
            raise Unsupported("a field as the weight of a Cofunction")
        return self.combined(list(zip(weights, fields)), fields[0].space)  # type: ignore[arg-type]

    def _without_operators(self, symbolic: ufl.Form | Expression) -> ufl.Form | Expression:
        """Each interpolation inside it becomes a step of its own."""
        is_form, renaming = isinstance(symbolic, ufl.Form), {}
        found = symbolic.base_form_operators() if is_form else extract_base_form_operators(symbolic)
        for inner in found:
            if not isinstance(inner, ufl.Interpolate) or len(inner.arguments()) != 1:
                raise Unsupported("an external operator")
            variable = self.assembled(inner)
            renaming[inner] = stand_in = fd.Function(variable.space)
            self._stand_ins[id(stand_in)] = (stand_in, variable)
        return ufl.replace(symbolic, renaming) if renaming else symbolic

    def _unconstrained(self, variable: Variable) -> Variable:
        """Firedrake's pairing leaves out the constrained unknowns of a restricted space."""
        if not any(part.boundary_set for part in variable.space or ()):
            return variable
        ones = fd.Function(variable.space)
        with ones.dat.vec_wo as vector:
            vector.set(1.0)
        masked = partial(np.multiply, to_array(ones))
        return self.add(Linear("assemble", variable.space, (variable, masked, masked)))

    def assembled(self, form: ufl.BaseForm, parameters: Parameters | None = None) -> Variable:
        if isinstance(form, fd.Cofunction | fd.Function):
            return self._read(form)
        if isinstance(form, ufl.FormSum):
            return self._weighted(list(zip(form.weights(), form.components())), parameters)
        if isinstance(form, ufl.Interpolate):
            return self._from_interpolate(form)
        if isinstance(form, ufl.Action) and not form.arguments():
            left, right = map(self.assembled, form.ufl_operands)
            return self.add(Pairing([self._unconstrained(left), right], None))
        if not isinstance(form, ufl.Form) or form.empty() or len(form.arguments()) > 1:
            raise Unsupported(f"a {type(form).__name__} to assemble")
        form = self._without_operators(form)
        terminals = terminals_of(form)
        engine = self.library.form(form, terminals, parameters)
        self._assume_shapes(engine)
        inputs, space = [self._read(each) for each in terminals], engine.form.space
        if space is None:
            return self.add(FunctionalStep(engine, inputs, None))
        return self.add(FieldStep(engine, inputs, space.dual()))

    def interpolation(
        self, expression: Expression, space: Space, options: Mapping[str, object]
    ) -> tuple[Interpolation, list[Terminal]]:
        terminals = terminals_of(expression := self._without_operators(expression))
        engine = self.library.interpolation(expression, terminals, space, options)
        self._assume_shapes(engine)
        return engine, terminals

    def _from_interpolate(self, form: fd.Interpolate) -> Variable:
        (dual, operand), space = form.argument_slots(), form.target_space
        given = vars(form.options).items()
        options = {name: value for name, value in given if value is not None and value is not False}
        access = options.pop("access", op2.WRITE)
        for name in options.keys() - {"subset", "allow_missing_dofs", "default_missing_val"}:
            raise Unsupported(f"an interpolation with {name}=")
        is_dual = not isinstance(dual, ufl.Coargument)
        if (is_dual or access is op2.INC) and any(map(is_real, space)):
            raise Unsupported("an interpolation that sums all cells into a Real space")
        if is_dual:
            return self._against(self.assembled(dual), operand, space, options)
        if access is not op2.WRITE:
            options["access"] = access
        engine, terminals = self.interpolation(operand, space, options)
        inputs = [self._read(each) for each in terminals]
        if access is op2.WRITE or access is op2.INC:
            return self.add(FieldStep(engine, inputs, space))
        if any(each.varies for each in inputs):
            return self.add(Refused(EXTREME.format(access=access.name), inputs, space))
        raise Unsupported("an interpolation with access=")

    def _against(
        self, dual: Variable, operand: Expression, space: Space, options: Mapping[str, object]
    ) -> Variable:
        """An interpolation paired with a cofunction: a number, or with a test function a load."""
        is_nested = isinstance(operand, ufl.Interpolate)
        tests = operand.arguments()[1:] if is_nested else extract_arguments(operand)
        if tests and extract_base_form_operators(operand):
            raise Unsupported("an interpolation of an interpolated test function")
        source = fd.Function(tests[0].function_space()) if tests else None
        expression = self._without_operators(
            ufl.replace(operand, {tests[0]: source}) if tests else operand
        )
        engine, terminals = self.interpolation(expression, space, options)
        if any(target.cells_may_disagree for target in engine.targets):
            # Here Firedrake takes the mean of the cells around a node, and not the last of them.
            engine, _ = self.interpolation(expression, space, {**options, "access": op2.INC})
            counts = np.concatenate([target.multiplicity for target in engine.targets])
            shared = lambda values: values / np.maximum(counts, 1)
            dual = self.add(Linear("interpolate", dual.space, (dual, shared, shared)))
        inputs = [self._read(each) for each in terminals if each is not source]
        if source is None:
            return self.add(Pairing([self.add(FieldStep(engine, inputs, space)), dual], None))
        slot = [each is source for each in terminals].index(True)
        return self.add(DualInterpolation(engine, slot, inputs, dual))

    def data_in(self, bc: fd.DirichletBC) -> Data:
        return data_of(bc)

    def _projected(self, expression: Expression, space: Space) -> Variable:
        """In L², as Firedrake does it."""
        field, test, trial = fd.Function(space), fd.TestFunction(space), fd.TrialFunction(space)
        residual = (fd.inner(field, test) * fd.dx) - fd.inner(expression, test) * fd.dx
        parameters = with_defaults(None, space, linear=True)
        problem = Problem(
            residual, field, [], fd.inner(trial, test) * fd.dx, None, True, parameters
        )
        return self.solved(prepare(self.library, problem, [], reads_old=False))

    def boundary_data(self, given: Data, space: Space) -> tuple[Variable, bool]:
        """A variable, and whether it is one number for the whole boundary."""
        data = given.expression
        if given.is_projected:
            return self._projected(data, space), False
        if isinstance(data, ufl.classes.Zero):
            return self.fixed(0.0), True
        if isinstance(data, ufl.classes.ScalarValue):
            return self.number_on_boundary(float(data), space)
        if isinstance(data, Terminal) and not (is_uniform(data) and data.ufl_shape):
            return self._read(data), is_uniform(data)
        engine, terminals = self.interpolation(data, space, {})
        inputs = [self._read(each) for each in terminals]
        if (key := (engine, *inputs)) not in self._known:
            self._known[key] = self.add(FieldStep(engine, inputs, space))
        return self._known[key], False

    def solved(self, solve: Solve, replacements: Mapping[int, Terminal] | None = None) -> Variable:
        """``replacements`` are fields to read in place of others, by the identity of those."""
        self._assume_shapes(solve.engine)
        conditions = [
            self.boundary_data(self.data_in(bc), bc.function_space()) for bc in solve.problem.bcs
        ]
        load = self._weighted(solve.loads) if solve.loads else None
        return SolveWriter(self, solve, conditions, load, replacements or {}).result()
