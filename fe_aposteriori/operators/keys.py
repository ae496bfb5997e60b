"""Keys that are equal only for forms and settings that compute the same thing."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Number

import ufl
from tsfc.ufl_utils import hash_expr
from ufl.domain import extract_domains

from .slots import Terminal, kind_of, space_key, terminals_of


class Identity:
    """Equal only for one object, which it keeps alive so that no other can take its ``id``."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.item is self.item


def value_key(value: object, slots: Mapping[int, int] | None = None) -> Hashable:
    """Plain values, containers and UFL count by their contents, and all else by identity.

    ``slots`` numbers, by their ``id``, the terminals for which any others may stand.
    """
    if value is None or isinstance(value, str | Number):
        return repr(value)
    if isinstance(value, Mapping):
        return frozenset((name, value_key(each, slots)) for name, each in value.items())
    if isinstance(value, list | tuple):
        return tuple(value_key(each, slots) for each in value)
    if isinstance(value, Terminal):
        return (slots or {}).get(id(value), Identity(value))
    if isinstance(value, ufl.Form):
        terminals = terminals_of(value)
        return form_key(value, terminals), value_key(terminals, slots)
    if isinstance(value, ufl.classes.Operator):
        return hash_expr(value), value_key([*extract_domains(value), *terminals_of(value)], slots)
    return Identity(value)


def measures_key(form: ufl.Form) -> Hashable:
    """A signature omits subdomain data, and knows a quadrature rule only as it prints."""
    return tuple(
        (Identity(each.subdomain_data()), value_key(each.metadata())) for each in form.integrals()
    )


def form_key(form: ufl.Form | None, terminals: Sequence[Terminal]) -> Hashable:
    if form is None:
        return None
    spaces = [space_key(argument.function_space()) for argument in form.arguments()]
    meshes = map(id, form.ufl_domains())
    return form.signature(), measures_key(form), *meshes, *spaces, *map(kind_of, terminals)
