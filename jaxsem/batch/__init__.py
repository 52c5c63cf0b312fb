"""Generators, the batch that fits many samples, and the driver that runs it anywhere."""
