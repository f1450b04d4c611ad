"""One module for each subcommand of `peerfit`, imported only when it is used."""
