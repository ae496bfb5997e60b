"""What this package raises and warns about."""


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the cause."""


class TapeError(InputError):
    """The tape cannot give the derivatives that the estimate needs."""


class NumericalError(RuntimeError):
    """A computation gave a number that cannot be trusted: unconverged, indefinite or NaN."""


class ModelFailure(NumericalError):
    """The model broke down at this control. A line search backs off from it."""


class TrustWarning(UserWarning):
    """A result is returned, but there is a reason to doubt it."""
