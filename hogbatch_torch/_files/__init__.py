"""Reading and writing files, for every layer above. Nothing here imports torch."""
