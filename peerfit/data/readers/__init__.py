"""A reader for each file format. Each gives a `Table`, and `formats` chooses among them.

They may import `peerfit.config`, and the table, names and limits of `peerfit.data`, but not the schema. A library that
comes with an extra is imported only when a file needs it.
"""
