"""The text as training needs it: shares, counts, cached ids and chunks."""
