"""Checked columns to cases by group: which rows are used, their patterns, and the sampling design."""
