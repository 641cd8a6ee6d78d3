"""A table in, arrays out. Private: the public names are in `frailtyzoo`."""
