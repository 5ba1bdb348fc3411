"""Users' data, from a file, an array or pandas, as an evenly sampled series."""

from itotaylor.inference.data.read import read_series
from itotaylor.inference.data.sample import Sample

__all__ = ["Sample", "read_series"]
