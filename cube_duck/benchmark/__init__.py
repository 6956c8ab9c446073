"""Measuring CUBE beside other estimators. Nothing else in the package depends on this."""
