"""The kinds of data: what the moment vector is for each, and what a model implies for it."""
