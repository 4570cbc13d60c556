"""From measurements to a cell file. Needs the `fit` extra."""
