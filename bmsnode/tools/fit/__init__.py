"""This package is `bmsnode fit`, which makes a cell file from measurements. It needs the `fit` extra.

The modules run in this order:

1. `logs` reads the measured files.
2. `curve` takes the capacity and the rest voltage from a slow discharge and a slow charge.
3. `solve` searches for the parameters with which the model best follows the other logs. For each guess, `response`
   calculates the model's voltage and temperature.
4. `report` measures the error that remains, and formats the cell file.
"""
