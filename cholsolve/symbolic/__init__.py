"""From a pattern and an ordering to the structure of the factor. Nothing here sees a value."""
