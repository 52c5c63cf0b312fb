"""From statements to a parameter table, and from the table to arrays: implied moments and constraints."""
