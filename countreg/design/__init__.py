"""From a data frame or arrays to checked counts and one matrix per part of a model; the same for new data."""

from countreg.design.arrays import array_response_count
from countreg.design.blueprint import Blueprint
from countreg.design.collapse import distinct
from countreg.design.fitting import from_arrays, from_formula
from countreg.design.formula import response_names
from countreg.design.rows import Matrix, Rows, mean_part, shared_part
from countreg.design.sample import Sample

__all__ = [
    "Blueprint",
    "Matrix",
    "Rows",
    "Sample",
    "array_response_count",
    "distinct",
    "from_arrays",
    "from_formula",
    "mean_part",
    "response_names",
    "shared_part",
]
