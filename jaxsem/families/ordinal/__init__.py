"""Ordinal variables as normal latent responses cut at thresholds, alone or with continuous ones and covariates."""
