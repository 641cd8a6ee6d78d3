"""From a file to a table. Private: the public name is `frailtyzoo.read_table`."""
