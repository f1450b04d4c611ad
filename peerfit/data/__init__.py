"""From users' files to the rows that an agent fits."""
