"""Measure CUBE beside other estimators. Only the command line depends on this package."""
