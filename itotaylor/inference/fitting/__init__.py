"""The true parameters of a model from a sampled record.

`driver` is the way in. `record` and `parameters` read its arguments, and one of two estimators
follows.

`by_moments` is for one state that is seen directly, and reads as its stages:

- `family`: the model as a function of its free parameters;
- `pairs`: the data, summed in narrow groups of the starting state;
- `moments`: the exact conditional moments;
- `geometry`, `start`, `criteria` and `optimiser`: the search, in terms that no unit enters;
- `estimate` and `uncertainty`: the parameters and their covariance.

`by_likelihood` is for all else, with its stages in `likelihood`. `replica` simulates a fitted
record. `checks` hold what the data say of either fit, and `result` and `plot` what the user gets.
"""

from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.driver import fit
from itotaylor.inference.fitting.result import Fit

__all__ = ["Check", "Fit", "fit"]
