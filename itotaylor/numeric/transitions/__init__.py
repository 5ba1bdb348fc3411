"""The law of one step for many pairs at once, smooth in the parameters, for a search."""
