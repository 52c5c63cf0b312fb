"""Read files, data frames and covariance matrices, and check what they hold."""

from jaxsem.data.covariance import Covariance, checked_moments, read_covariance
from jaxsem.data.files import read_text
from jaxsem.data.groups import Dataset, GroupRows, split_groups, unobserved_pairs
from jaxsem.data.labels import group_labels
from jaxsem.data.reading import READ_OPTIONS, read_data

__all__ = [
    "READ_OPTIONS",
    "Covariance",
    "Dataset",
    "GroupRows",
    "checked_moments",
    "group_labels",
    "read_covariance",
    "read_data",
    "read_text",
    "split_groups",
    "unobserved_pairs",
]
