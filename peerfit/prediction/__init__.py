"""Using a finished model. Agents never import this package."""
