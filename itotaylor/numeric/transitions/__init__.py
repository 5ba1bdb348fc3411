"""The law of one step for many pairs of states at once, smooth in the parameters."""
