"""The true parameters of a 1-D diffusion from a sampled series.

`driver` is the way in, and reads as the stages:

- `family`: the model as a function of its free parameters;
- `pairs`: the data, summed in narrow groups of the starting state;
- `moments`: the exact conditional moments;
- `geometry`, `start`, `criteria` and `optimiser`: the search, in terms that no unit enters;
- `estimate` and `uncertainty`: the parameters and their covariance;
- `checks`: what the data say of the model and of the sampling;
- `result` and `plot`: what the user gets.
"""

from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.driver import fit
from itotaylor.inference.fitting.result import Fit

__all__ = ["Check", "Fit", "fit"]
