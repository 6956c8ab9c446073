"""The two passes over a source. The first draws a sample, and the second counts every row."""
