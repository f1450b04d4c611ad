"""A reader for each file format. Each gives a `Table`, and none knows what the columns are for."""
