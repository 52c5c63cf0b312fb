"""Linear algebra on moments, safe to batch."""
