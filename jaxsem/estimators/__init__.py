"""The discrepancies that a fit can minimise, with their weights and default inference."""
