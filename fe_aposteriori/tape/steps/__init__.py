"""The operations of a compiled tape, each with its first and second derivatives."""
