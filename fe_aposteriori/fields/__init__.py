"""Fields as flat arrays, their numbering and their values at points. It knows no tape."""

from ..compatibility import warn_if_untested

# Everything that uses Firedrake comes through here, and Python runs this once.
warn_if_untested()
