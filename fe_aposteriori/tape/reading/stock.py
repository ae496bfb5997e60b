"""The one place that knows the attributes of Firedrake's and pyadjoint's own blocks."""

import copy
import gc
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import FrameType

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks as firedrake_blocks
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from firedrake.assemble import _FORM_CACHE_KEY
from firedrake.matrix import MatrixBase
from pyadjoint import Block, ReducedFunctional, Tape, stop_annotating
from pyadjoint.adjfloat import AdjFloatExprBlock, Operator
from pyadjoint.block_variable import BlockVariable
from pyadjoint.drivers import marked_controls
from pyadjoint.tape import TapePackageData
from pyop2 import op2

from ...fields.arrays import Array, Field, function, inner, to_array
from ...operators import settings, stopping
from ...operators.equation import NULL_SPACES, Problem
from ...operators.matrices import Parameters
from ...operators.slots import Terminal, terminals_of
from ..steps.builder import Loads, Unsupported, split_residual
from ..steps.step import Step
from .conversion import checkpoint_of

# Subclasses may do anything, so only these very types are read.
KINDS: dict[type, str] = {
    AdjFloatExprBlock: "arithmetic",
    CofunctionAssignBlock: "assign",
    firedrake_blocks.AssembleBlock: "assemble",
    firedrake_blocks.ConstantAssignBlock: "constant",
    firedrake_blocks.DirichletBCBlock: "condition",
    firedrake_blocks.FunctionAssignBlock: "assign",
    firedrake_blocks.FunctionMergeBlock: "merge",
    firedrake_blocks.MeshInputBlock: "coordinates",
    firedrake_blocks.MeshOutputBlock: "coordinates",
    firedrake_blocks.NonlinearVariationalSolveBlock: "solve",
    firedrake_blocks.ProjectBlock: "solve",
    firedrake_blocks.SolveVarFormBlock: "solve",
    firedrake_blocks.SubfunctionBlock: "part",
}
PROJECTION = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "bjacobi", "sub_pc_type": "icc"}
SOLVER_KEYWORDS = (*NULL_SPACES, "appctx")
# The others that are read, and those that leave the root as it is. Any other is not compiled.
KNOWN_KEYWORDS = (
    *SOLVER_KEYWORDS,
    *("J", "Jp", "bcs", "form_compiler_parameters", "options_prefix", "pre_apply_bcs"),
    *("solver_parameters", "objective", "restrict", "ad_block_tag", "annotate"),
)


def has_schedule(tape: Tape) -> bool:
    return tape._checkpoint_manager is not None


def restart_data(tape: Tape) -> dict[BlockVariable, Array]:
    """What a schedule has put aside of the inputs of its first step."""
    found = {}
    for source, kept in tape.timesteps[0]._checkpoint.items() if tape.timesteps else ():
        if kept is not None and source.checkpoint is None:
            stand_in = BlockVariable(source.output)
            stand_in.checkpoint = kept
            found[source] = checkpoint_of(stand_in).copy()
    return found


def package_data(tape: Tape) -> dict[str, TapePackageData]:
    return tape._package_data


def own_checkpoint(source: BlockVariable) -> object:
    return source._checkpoint


def set_checkpoint(source: BlockVariable, checkpoint: object) -> None:
    """Unlike the property, also while it is marked as a control."""
    source._checkpoint = checkpoint


def replay(tape: Tape, functional: ReducedFunctional) -> None:
    """What a call of the functional does to its tape, at the values that its controls have."""
    unmarked = [each for each in functional.controls if not each.block_variable.is_control]
    tape.reset_blocks()
    tape._recompute_count += 1
    with marked_controls(unmarked), stop_annotating():
        if has_schedule(tape):
            tape._checkpoint_manager.recompute(functional.functional)
        else:
            for block in tape.get_blocks():
                block.recompute()


def operator_of(block: Block) -> Operator:
    return block._operator


def assigned_expression(block: Block) -> ufl.classes.Expr | None:
    """None if the block assigns its one dependency."""
    return getattr(block, "expr", None)


def assigned_numbers(block: Block) -> tuple[Array, list[int]] | None:
    """The array that a ``Constant`` was given, and where in it the block's dependencies stand."""
    if not block.assigned_list:
        return None
    return np.array(block.value, dtype=float).ravel(), block.dependency_to_index


def part_index(block: Block) -> int:
    return block.sub_idx


def component_of(field: fd.Function) -> tuple[op2.Dat, int] | None:
    """The memory of the vector field of which this is a component, and which one it is."""
    if not isinstance(dat := getattr(field, "dat", None), op2.DatView):
        return None
    return dat._parent, int(np.ravel_multi_index(dat.index, dat._parent.dim))


def compiler_parameters(form: ufl.BaseForm) -> Parameters | None:
    """Blocks drop them, but a form with a test function keeps the assemblers that it was given."""
    found = {}
    for part in form.components() if isinstance(form, ufl.FormSum) else [form]:
        for assembler in getattr(part, "_cache", {}).get(_FORM_CACHE_KEY, {}).values():
            chosen = chosen_parameters(assembler._form_compiler_params)
            found[repr(chosen)] = chosen
    return next(iter(found.values())) if len(found) == 1 else None


def chosen_parameters(parameters: Parameters | None) -> Parameters | None:
    return {k: v for k, v in (parameters or {}).items() if k != "scalar_type"} or None


def assembled_form(block: Block) -> ufl.BaseForm:
    return block.form


def is_solve(block: Block) -> bool:
    return isinstance(block, firedrake_blocks.GenericSolveBlock)


def guess_of(block: Block) -> fd.Function | None:
    """The field that a solve is about to overwrite. A projection may have done so already."""
    is_projection = isinstance(block, firedrake_blocks.ProjectBlock)
    return block.func if is_solve(block) and not is_projection else None


def dirichlet(bcs: object) -> list[fd.DirichletBC]:
    given = bcs if isinstance(bcs, Iterable) else [bcs]
    return [bc for bc in given if isinstance(bc, fd.DirichletBC)]


def conditions_of(block: Block) -> list[fd.DirichletBC]:
    return dirichlet(block.bcs) if is_solve(block) else []


def wholes_of(field: Field) -> list[Field]:
    """The mixed field of which it is a part, if any."""
    return list(field._ad_outputs or ())


def is_plain_copy(riesz_map: fd.RieszMap) -> bool:
    return isinstance(riesz_map._inner_product, str)


def symbolic_in(block: Block) -> list[ufl.BaseForm | ufl.classes.Expr]:
    found = (getattr(block, name, None) for name in ("form", "lhs", "rhs", "problem_J", "expr"))
    return [each for each in found if isinstance(each, ufl.BaseForm | ufl.classes.Expr)]


def leaves_of(symbolic: object) -> Iterator[ufl.Form | ufl.classes.Expr]:
    """The forms and expressions that a sum or a composition of forms is made of."""
    if isinstance(symbolic, ufl.FormSum | ufl.Action | ufl.Adjoint):
        weights = symbolic.weights() if isinstance(symbolic, ufl.FormSum) else ()
        for each in (*weights, *symbolic.ufl_operands):
            yield from leaves_of(each)
    elif isinstance(symbolic, ufl.Form | ufl.classes.Expr):
        yield symbolic


def writes_a_subset(block: Block, keywords: Mapping[str, object]) -> bool:
    form = getattr(block, "form", None)
    if isinstance(form, fd.Interpolate):
        return form.options.subset is not None or bool(form.options.allow_missing_dofs)
    return "subset" in keywords


def _rough_projection(block: Block, given: dict) -> dict[str, object]:
    """The solver of a projection, if it may stop short. A discontinuous space needs none."""
    space = block.function_space
    is_local = len(space) == 1 and space.finat_element.is_dg()
    parameters = PROJECTION | dict(given.get("solver_parameters") or {})
    if is_local and given.get("use_slate_for_inverse", True):
        return {}
    return {} if stopping.krylov_converges(parameters) else {"solver_parameters": parameters}


def keywords_of(block: Block, caller: FrameType | None) -> dict[str, object]:
    """Those that a block drops, from the frame of Firedrake's wrapper that is recording it."""
    module = caller.f_globals.get("__name__", "") if caller else ""
    if caller is None or not module.startswith("firedrake.adjoint_utils."):
        return {}
    local, kind = caller.f_locals, type(block)
    given = dict(local.get("kwargs", {}))
    if kind is firedrake_blocks.FunctionAssignBlock:
        given |= zip(("subset", "allow_missing_dofs"), local.get("args", ()))
        return {name: given[name] for name in ("subset",) if given.get(name) is not None}
    if kind is firedrake_blocks.NonlinearVariationalSolveBlock:
        problem = local["problem"]
        found = {"form_compiler_parameters": problem.form_compiler_parameters, "Jp": problem.Jp}
        if problem._constant_jacobian:
            found["keeps_matrix"] = local["self"]._ctx._jacobian_assembled
        return found
    if kind is firedrake_blocks.ProjectBlock:
        parameters = dict(given.get("form_compiler_parameters") or {})
        if given.get("quadrature_degree") is not None:
            parameters["quadrature_degree"] = given["quadrature_degree"]
        return {"form_compiler_parameters": parameters} | _rough_projection(block, given)
    if kind is firedrake_blocks.AssembleBlock:
        return {"form_compiler_parameters": None} | given
    return {}


def _matrices_in(form: object) -> Iterator[MatrixBase]:
    if isinstance(form, MatrixBase):
        yield form
    elif isinstance(form, ufl.FormSum | ufl.Action | ufl.Adjoint):
        for operand in form.ufl_operands:
            yield from _matrices_in(operand)


def inside_matrices(block: Block) -> list[Terminal]:
    """What the block's assembled matrices were made from. The tape has no record of that."""
    forms = [getattr(block, name, None) for name in ("form", "lhs", "rhs", "problem_J")]
    sources = [matrix.a for form in forms for matrix in _matrices_in(form) if matrix.a is not None]
    read = lambda form: terminals_of(form) if isinstance(form, ufl.Form) else form.coefficients()
    return [each for source in sources for each in read(source)]


def is_restricted_solver(block: Block) -> bool:
    return bool(solver_identity(block) and any(V.boundary_set for V in block.function_space))


def solver_identity(block: Block) -> int | None:
    """The same for all the blocks of one solver object."""
    return id(block._ad_solvers) if hasattr(block, "_ad_solvers") else None


@dataclass(frozen=True)
class StockSolve:
    problem: Problem
    loads: Loads
    reads_old: bool


class Solves:
    """Reads the solve blocks of one tape."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks
        self._residuals: dict[tuple[int, ...], tuple[ufl.Form, Loads]] = {}

    @cached_property
    def _living_problems(self) -> dict[int, fd.NonlinearVariationalProblem]:
        """A solver object's block drops Jp, and keeps no link to the solver. So look for that."""
        shared = {id(b._ad_solvers): b._ad_solvers for b in self._blocks if solver_identity(b)}
        owners = [
            each if isinstance(each, dict) else getattr(each, "__dict__", {})
            for each in gc.get_referrers(*shared.values())
        ]
        return {id(o["_ad_solvers"]): o["_ad_problem"] for o in owners if "_ad_problem" in o}

    def _living_preconditioner(self, block: Block) -> ufl.Form | None:
        original = self._living_problems.get(id(block._ad_solvers))
        is_gone = block.func.comm.allreduce(original is None)
        return None if is_gone or original is None else original.Jp

    def read(self, block: Block, seen: Mapping[str, object]) -> StockSolve:
        """``seen`` are the keywords that the block has dropped, if its recording was watched."""
        keywords = dict(block.forward_kwargs)
        keywords |= {name: seen[name] for name in ("Jp", "solver_parameters") if name in seen}
        for name, value in keywords.items():
            if name not in KNOWN_KEYWORDS and value is not None:
                raise Unsupported("a callback" if "callback" in name else f"the keyword {name}")
        read = self._of_solver if solver_identity(block) else self._of_call
        return read(block, keywords, {name: keywords.get(name) for name in SOLVER_KEYWORDS})

    def _of_solver(self, block: Block, given: dict, keywords: dict) -> StockSolve:
        replica, space = block._ad_solvers["forward_nlvs"], block.func.function_space()
        residual, matrix = block.lhs, block.problem_J
        if isinstance(matrix, MatrixBase):
            raise Unsupported("an assembled matrix")
        parameters = settings.silent(replica.parameters)
        preconditioner = None
        if stopping.fixed_steps(parameters) or not settings.is_factorisation(parameters, space):
            preconditioner = given["Jp"] if "Jp" in given else self._living_preconditioner(block)
        form, loads = split_residual(residual)
        problem = Problem(
            form,
            block.func,
            list(block.bcs),
            matrix if isinstance(matrix, ufl.Form) else None,
            preconditioner if isinstance(preconditioner, ufl.Form) else None,
            replica._problem.is_linear and isinstance(matrix, ufl.Form),
            parameters,
            compiler_parameters(residual),
            keywords,
            refines=True,
            pre_apply_bcs=given.get("pre_apply_bcs", True),
        )
        return StockSolve(problem, loads, problem.is_linear and problem.reads_old_solution())

    def _of_call(self, block: Block, given: dict, keywords: dict) -> StockSolve:
        left, right, u = block.lhs, block.rhs, block.func
        is_linear, matrix = len(left.arguments()) == 2, given.get("J")
        if not all(isinstance(each, ufl.Form | None) for each in (matrix, given.get("Jp"))):
            raise Unsupported("an assembled matrix")
        if is_linear and not isinstance(matrix := left, ufl.Form):
            raise Unsupported("an assembled matrix or a Slate expression")
        if (key := (id(left), id(right), id(u))) not in self._residuals:
            residual = fd.action(left, u) if is_linear else left
            has_load = isinstance(right, ufl.BaseForm)
            self._residuals[key] = split_residual(residual - right if has_load else residual)
        form, loads = self._residuals[key]
        parameters = settings.with_defaults(
            given.get("solver_parameters"),
            u.function_space(),
            linear=is_linear,
            prefix=given.get("options_prefix"),
        )
        problem = Problem(
            form,
            u,
            list(block.bcs),
            matrix,
            given.get("Jp"),
            is_linear,
            settings.silent(parameters),
            chosen_parameters(given.get("form_compiler_parameters")),
            keywords,
            refines=True,
            pre_apply_bcs=given.get("pre_apply_bcs", True),
        )
        sides = [each for each in (left, right) if isinstance(each, ufl.BaseForm)]
        return StockSolve(problem, loads, is_linear and any(u in s.coefficients() for s in sides))


def in_constant_matrix(block: Block) -> list[Terminal]:
    """What the Jacobian of a solver object holds, if the solver assembles it only once."""
    if not solver_identity(block) or not isinstance(block.problem_J, ufl.Form):
        return []
    is_constant = block._ad_solvers["forward_nlvs"]._problem._constant_jacobian
    return terminals_of(block.problem_J) if is_constant else []


def outdate_matrix(block: Block) -> None:
    """As a replay of the whole tape does."""
    block._ad_solvers["forward_nlvs"].invalidate_jacobian()
    block._ad_solvers["update_adjoint"] = True


def may_stop_short(block: Block) -> bool:
    """Whether a solve's options leave open that its result is no root of its equation."""
    given, space = block.forward_kwargs, block.function_space
    if isinstance(block.lhs, fd.slate.TensorBase):
        return False  # Its residual cannot be formed from the tape.
    if any(given.get(name) is not None for name in NULL_SPACES[:2]):
        return False  # A load need not be consistent.
    if any("callback" in name and value for name, value in given.items()):
        return True
    is_linear = len(block.lhs.arguments()) == 2
    if solver_identity(block):
        is_linear = block._ad_solvers["forward_nlvs"]._problem.is_linear
    parameters = settings.with_defaults(
        given.get("solver_parameters"), space, linear=is_linear, prefix=given.get("options_prefix")
    )
    if is_linear and parameters.get("snes_type") == "ksponly":
        is_exact = settings.is_factorisation(parameters, space) and given.get("Jp") is None
        return not (is_exact or stopping.krylov_converges(parameters))
    return not stopping.newton_converges(parameters)


def residual_share(block: Block) -> float:
    """What a solve that was just replayed leaves of the terms in its solution."""
    solution = block.get_outputs()[0].saved_output
    form, space = block._create_F_form(), block.function_space
    if len(form.arguments()) != 1:
        return 0.0
    halved = function(space, to_array(solution) / 2)
    residuals = [fd.assemble(each) for each in (form, ufl.replace(form, {solution: halved}))]
    for bc in block.bcs:
        for residual in residuals:
            bc.extract_form("F").zero(residual)
    left, other = map(to_array, residuals)
    scale = 4 * inner(space, other - left, other - left)
    return (inner(space, left, left) / scale) ** 0.5 if scale else 0.0


def private_copies(
    blocks: Sequence[Block],
) -> tuple[list[Block], dict[BlockVariable, BlockVariable]]:
    """The same blocks on variables of their own, and those variables by the originals."""
    private: dict[BlockVariable, BlockVariable] = {}
    own = lambda each: private.setdefault(each, BlockVariable(each.output))
    copies = []
    for block in blocks:
        copies.append(other := copy.copy(block))
        other._dependencies = [own(each) for each in block.get_dependencies()]
        other._outputs = [own(each) for each in block.get_outputs()]
        other.adj_state = None
        if is_solve(block):  # Its second-order solve is a call, which takes no callbacks.
            other.adj_kwargs = {k: v for k, v in block.adj_kwargs.items() if "callback" not in k}
        if KINDS.get(type(block)) == "condition":
            other._outputs[0].checkpoint = next(iter(other._dependencies), None)
    return copies, private


def watch_multipliers(block: Block, step: Step) -> None:
    """Have a private copy of a solve block leave its p and q on a step."""
    block.adj_cb = lambda solution: setattr(step, "multiplier", to_array(solution))
    block.adj2_cb = lambda solution: setattr(step, "second_multiplier", to_array(solution))
