"""The public interface as data. Run this to print it, when a release adds to it."""

import dataclasses
import inspect
import json

import fe_aposteriori as fa


def parameters(function):
    """How it can be called: "*" comes before a keyword-only name, and "=" after an optional one."""
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + name + "=" * (each.default is not each.empty)
        for name, each in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = {field.name: None for field in fields}
    for base in kind.__mro__:
        if base.__module__.startswith("fe_aposteriori"):
            for name in vars(base):
                member = getattr(kind, name)
                found[name] = member if inspect.isfunction(member) else None
    return {name: member for name, member in found.items() if not name.startswith("_")}


def interface(namespace=fa, prefix=""):
    """Each public name, with its parameters if users call it."""
    found = {}
    for name in namespace.__all__:
        item = getattr(namespace, name)
        if inspect.ismodule(item):
            found |= interface(item, f"{name}.")
        elif inspect.isclass(item):
            made_by_hand = not (prefix or name in ("Covariance", "Sensors"))
            is_called = made_by_hand and not issubclass(item, Exception)
            found[prefix + name] = parameters(item) if is_called else None
            for member, function in members(item).items():
                found[f"{prefix}{name}.{member}"] = function and parameters(function)
        else:
            found[prefix + name] = parameters(item)
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
