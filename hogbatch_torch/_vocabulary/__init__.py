"""Words and tokens: what a text and a model have in common."""
