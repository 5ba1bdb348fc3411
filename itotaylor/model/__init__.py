"""Models: the formula parser, the SDE, model files and the catalogue."""
