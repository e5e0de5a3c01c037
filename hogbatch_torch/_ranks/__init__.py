"""Several ranks: how they find each other, talk, and average their models."""
