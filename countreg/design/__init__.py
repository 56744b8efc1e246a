"""From a data frame or arrays to checked counts and one matrix per part of a model; the same for new data."""

from countreg.design.arrays import array_response_count
from countreg.design.blueprint import Blueprint
from countreg.design.collapse import distinct, tally
from countreg.design.fitting import from_arrays, from_formula
from countreg.design.formula import response_names
from countreg.design.partitioned import PartitionedSample, from_partitions
from countreg.design.rows import Matrix, Rows, mean_part, shared_part
from countreg.design.sample import Sample
from countreg.design.source import is_dask

__all__ = [
    "Blueprint",
    "Matrix",
    "PartitionedSample",
    "Rows",
    "Sample",
    "array_response_count",
    "distinct",
    "from_arrays",
    "from_formula",
    "from_partitions",
    "is_dask",
    "mean_part",
    "response_names",
    "shared_part",
    "tally",
]
