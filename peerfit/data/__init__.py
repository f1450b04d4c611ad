"""From users' files to the rows that an agent fits.

`files` and `memory` make a `Table`, through `readers`. The agents agree on its columns in `schema`, and `design` turns
it into a matrix. This package may import `peerfit.comm` and `peerfit.config`, and knows nothing of losses or methods.
"""
