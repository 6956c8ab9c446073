"""The methods that descend a gradient instead of running EM: query, hybrid and paper."""
