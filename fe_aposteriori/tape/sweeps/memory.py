"""One limit on memory, and what it is spent on."""

from numbers import Real

from ...exceptions import InputError

# For the states and their derivatives. The rest is for matrices and factors.
SHARE_OF_STATES = 0.75


def checked_limit(limit: float | None) -> float | None:
    if limit is not None and not (isinstance(limit, Real) and float(limit) > 0):
        raise InputError(f"memory_limit is a positive number of bytes, such as 2e9, not {limit!r}.")
    return limit


def for_operators(limit: float | None) -> float | None:
    return None if limit is None else (1 - SHARE_OF_STATES) * limit


def too_little(needed: float, place: str) -> InputError:
    least = 1.05 * needed / SHARE_OF_STATES
    return InputError(
        f"The memory limit is too low: this tape needs at least {least:,.0f} bytes, for one step "
        f"and the fields that are in use at the same time. Those are most after {place}."
    )
