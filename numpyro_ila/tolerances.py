"""The errors that the sampler accepts. Set-up and the diagnosis derive their limits from these."""

#: The systematic error allowed in a mean, in posterior sds, or in a variance, as a share of it. A
#: jump of this size in the log density moves a mean by less than half as much.
MAX_BIAS = 0.05
#: Modes may be left out while they hold less than this share of the mass in all.
NEGLIGIBLE_MASS = 0.005
#: The random rounding error in the log density that a Metropolis test tolerates.
MAX_NOISE = 0.5
#: The most that the last digit may be worth: of a coordinate in sds, or of the log density.
MAX_LAST_DIGIT = 0.1
#: Two log densities count as the same within this, beside what rounding explains.
SAME_ENERGY = 0.02
