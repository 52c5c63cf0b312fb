"""Start values, the solver and its implicit derivative."""
