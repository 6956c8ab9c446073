"""All the torch code: devices, the paper's networks, and the methods that descend a gradient."""
