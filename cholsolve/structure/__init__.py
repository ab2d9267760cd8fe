"""The analysis: the list of its steps, the record that they make, and that record's saved form.

It imports `inputs`, `ordering`, `symbolic` and `runtime`.
"""
