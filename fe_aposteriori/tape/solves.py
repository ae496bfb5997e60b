"""The solves that make up each step of a trajectory, whether stock or ours."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint import Block

from ..fields.arrays import Array, to_array
from .solve_block import SolveBlock
from .sweeps import TapedCost, ancestors


def is_solve(block: Block) -> bool:
    return isinstance(block, SolveBlock | GenericSolveBlock)


def solves_by_step(cost: TapedCost) -> list[list[Block]]:
    """For each step, the solves between its two marks on which the new state depends."""
    blocks = list(cost.functional.tape.get_blocks())
    position = {block: index for index, block in enumerate(blocks)}
    marks = [position[mark] for mark in cost.trajectory._marks]
    return [
        [block for block in ancestors(blocks[start + 1 : end + 1], [state]) if is_solve(block)]
        for start, end, state in zip(marks, marks[1:], cost.states[1:])
    ]


def multiplier(block: Block) -> Array | None:
    """The solution p of a solve's adjoint equation, if the latest adjoint sweep reached it."""
    if block.get_outputs()[0].adj_value is None:
        return None
    if isinstance(block, SolveBlock):
        return block.multiplier
    return None if block.adj_sol is None else to_array(block.adj_sol)


@contextmanager
def second_multipliers(blocks: Sequence[Block]) -> Iterator[dict[Block, Array]]:
    """Collects the solutions q of the second-order adjoint equations of a sweep made inside."""
    found: dict[Block, Array] = {}
    stock = {block: block.adj2_cb for block in blocks if not isinstance(block, SolveBlock)}
    for block in blocks:
        if block in stock:

            def keep(solution: fd.Function, block: Block = block) -> None:
                found[block] = to_array(solution)

            block.adj2_cb = keep
        else:
            block.second_multiplier = None
    try:
        yield found
    finally:
        for block in blocks:
            if block in stock:
                block.adj2_cb = stock[block]
            elif block.second_multiplier is not None:
                found[block] = block.second_multiplier
