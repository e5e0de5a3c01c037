"""From `data.source` to its text: places, formats and Python objects."""
