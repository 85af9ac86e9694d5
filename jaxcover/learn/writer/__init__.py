"""The network that writes cuts."""
