"""Every tolerance of the package. All are relative, so that no result depends on the units."""

EPSILON = 2.0**-52

#: Asymmetry or negative variance, relative to the variances involved, that is put down to rounding.
ROUNDING = 1e-9

#: A variance of zero has no scale of its own. It borrows this share of the largest one for the test above.
BORROWED_SCALE = 1e-5

#: The same for numbers that have been through single precision.
SINGLE_ROUNDING = 2e-6

#: A deviation that cancels to this share of its terms is zero.
CANCELLATION = 1e-11

#: An entry of a root that keeps this share of its own terms is real, however large the rest of its row was.
SURVIVING = 1e-5

#: A variable that the others explain up to this share of its deviation needs the careful elimination.
STEEP = 1e-6

#: Local estimates whose difference is below this share of their errors count as one estimate.
SAME_ESTIMATE = 1e-7

#: A direction in which a local estimate moves by less than this share of its error cannot be read back.
READABLE = 1e-8
