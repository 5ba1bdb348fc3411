"""The reader's released import path. It lives in `itotaylor.data`."""

from itotaylor.data import Sample, read_series

__all__ = ["Sample", "read_series"]
