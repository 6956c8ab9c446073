"""SQL text to syntax trees, and back. No name is resolved here."""
