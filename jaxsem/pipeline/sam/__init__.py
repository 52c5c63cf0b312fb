"""Structural-after-measurement estimation (Rosseel and Loh, 2024): the measurement model first, then the structure."""
