"""Users' data, from a file, an array or pandas, as an evenly sampled series."""

from itotaylor.data.read import read_series
from itotaylor.data.sample import Sample

__all__ = ["Sample", "read_series"]
