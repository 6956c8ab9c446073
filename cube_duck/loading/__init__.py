"""Load named data sets, and files as people save them, into tables."""
