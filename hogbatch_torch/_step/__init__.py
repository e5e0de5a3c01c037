"""The step: its tables, and which step a run takes."""
