"""Differentiable structural equation modelling on JAX."""
