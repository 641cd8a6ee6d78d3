"""One file for each paper, and what they share. The classes are public as ``frailtyzoo.SplineFrailty`` and so on."""
