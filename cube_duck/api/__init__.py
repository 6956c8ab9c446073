"""The ways in: the Python handle, the SQL functions, and the connections of other tools."""
