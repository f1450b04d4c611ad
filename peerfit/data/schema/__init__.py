"""What the agents agree on before they compute: the columns, their levels and the classes."""
