"""The stored formats: saved results, and what identifies a checkpoint. Their names never change."""
