"""From a model to exact results: operators, expansions, series and closed forms."""
