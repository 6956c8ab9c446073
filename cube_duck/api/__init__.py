"""This package has the Python handle, the SQL functions, and adapters for other tools."""
