"""What a model is trained on: tables, views and files, and whether they have changed since."""
