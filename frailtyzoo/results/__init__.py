"""What is done with a fit. Private: the public names are in `frailtyzoo`."""
