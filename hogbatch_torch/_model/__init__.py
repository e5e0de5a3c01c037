"""Vectors, queries, scores, plots and file formats. It knows nothing of training."""

from .model import Model as Model
