"""Models of several tables, for inner equi-joins over any connected subset of them."""
