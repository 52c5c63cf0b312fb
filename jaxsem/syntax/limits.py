"""Limits on model text, far above real use, so that a refusal is quick."""

MAX_TEXT_LENGTH = 1_000_000
"""Characters in a model."""

MAX_RELATIONS = 100_000
"""Relations over all groups, once several names on the left are expanded."""

MAX_NESTING = 64
"""Levels of brackets, functions and operators in one expression."""

MAX_VECTOR_LENGTH = 1_000
"""Entries in one `c(...)`, which has one per group."""

MAX_DEFINITIONS = 2_000
"""Defined parameters in one text."""

MAX_CONSTRAINTS = 1_000
"""Constraints in one text."""
