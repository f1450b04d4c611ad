"""Coordinating agents over sockets: who may join, who is a member, and when the run is over."""
