"""From measurements to parameters: recovery, data files and fitting."""
