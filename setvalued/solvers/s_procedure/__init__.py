"""The S-procedure of Zhu (2012): ellipsoids and boxes over a few rows, with model error as it is."""
