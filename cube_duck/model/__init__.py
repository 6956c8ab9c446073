"""This package says what a trained model is and how it answers. It knows no SQL or training."""
