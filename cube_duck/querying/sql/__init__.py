"""Turn SQL text into syntax trees, and back. No name is resolved here."""
