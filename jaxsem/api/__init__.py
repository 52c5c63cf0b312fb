"""Options to objects, and the public functions and results."""
