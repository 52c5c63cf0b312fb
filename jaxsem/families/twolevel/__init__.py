"""Two-level models: cases within clusters, with a random intercept for each variable."""
