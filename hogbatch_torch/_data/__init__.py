"""From a source to chunks of ids. docs/architecture.md shows how the modules fit."""
