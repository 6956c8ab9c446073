"""All the torch code is here: devices, the paper's networks, and gradient descent."""
