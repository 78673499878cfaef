"""Every tolerance of the package. All are relative, so that no result depends on the units."""

EPSILON = 2.0**-52

#: Asymmetry or negative variance, relative to the variances involved, that is put down to rounding.
ROUNDING = 1e-9

#: A variance of zero has no scale of its own. It borrows this share of the largest one for the test above.
BORROWED_SCALE = 1e-5

#: A deviation that cancels to this share of its terms is zero. Only exact sensors and fusion use it.
CANCELLATION = 1e-11

#: Local estimates whose difference is below this share of their errors count as one estimate.
SAME_ESTIMATE = 1e-7

#: A direction in which a local estimate moves by less than this share of its error cannot be read back.
READABLE = 1e-8
