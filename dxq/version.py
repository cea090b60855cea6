"""The three versions that a result folder records."""

__version__ = "0.2.0"

# Raise when the layout or columns of a result folder change so that older folders need migrating.
FORMAT_VERSION = 3

# Raise when the same input and settings would give another answer: reruns then redo their work.
METHOD_VERSION = 3
