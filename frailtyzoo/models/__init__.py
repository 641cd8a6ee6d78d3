"""`Model`, and a short recipe for each paper or design. They are public as ``frailtyzoo.SplineFrailty`` and so on."""
