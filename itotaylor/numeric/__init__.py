"""From models and results to numbers: evaluation, the backward equation, simulation."""
