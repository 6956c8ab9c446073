"""Training reads a source in two passes. The first draws a sample, and the second counts rows."""
