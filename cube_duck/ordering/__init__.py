"""Choose a query's join order from estimates, and run it in that order."""
