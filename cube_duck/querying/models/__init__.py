"""Load the stored models that a connection can see, and keep them while they are current."""
