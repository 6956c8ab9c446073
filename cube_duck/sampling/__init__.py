"""Reading tables for training: marginals, samples, join keys and fingerprints."""
