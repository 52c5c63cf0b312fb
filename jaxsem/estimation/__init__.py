"""Discrepancies, start values, the solver and its implicit derivative."""
