"""The files that hold vectors: our run folder, and the formats of other tools."""
