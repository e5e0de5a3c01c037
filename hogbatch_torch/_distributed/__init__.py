"""Training on several ranks: the group that they talk through, and model averaging."""
