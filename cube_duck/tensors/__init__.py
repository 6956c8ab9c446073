"""Torch code that training and GPU estimates share. Importing its modules imports torch."""
