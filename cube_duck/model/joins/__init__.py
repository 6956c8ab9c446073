"""These models of several tables estimate inner equi-joins of any connected subset of them."""
