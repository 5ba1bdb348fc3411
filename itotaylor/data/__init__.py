"""Users' data, from a file, an array or pandas, as values with the times between them."""

from itotaylor.data.read import read_series
from itotaylor.data.sample import Sample

__all__ = ["Sample", "read_series"]
