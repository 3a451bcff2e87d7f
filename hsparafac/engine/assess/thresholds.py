"""Every threshold of the verdict on the rank, with its reason.

Gains are in units of what one component gains from pure noise.
"""

# A component must gain more than noise would. Where no values were held out, it must gain so much
# that each pixel's loading is larger than its error, which is when held-out values start to gain.
NOISE_GAIN, CLEAR_GAIN = 1.0, 2.0

# Bro & Kiers 2003 call a core consistency near 50 problematic, and one near 90 very trilinear.
LOW_CONSISTENCY, GOOD_CONSISTENCY, HIGH_CONSISTENCY = 50.0, 70.0, 90.0

# The congruence of a component in two halves of the pixels: below the first it is noise, and from
# the second on it is taken as the same component (Lorenzo-Seva & ten Berge 2006).
HALVES_APART, HALVES_AGREE = 0.8, 0.9

# Real components end in a drop of the gains, while a model's imperfections taper off. The first is
# the least ratio of two neighbouring gains that is a drop. Overlapping dyes differ by up to the
# second, and the last one before the noise by up to the third. A weak dye that stands alone may lie
# below a drop of up to the fourth.
LEAST_DROP, ORDINARY_DROP, DROP_TO_LAST, STEEPEST_DROP = 2.0, 6.0, 12.0, 30.0

# Two dyes that a microscopist would pair have spectra with a lower cosine than this. A shift of a
# quarter of the peak's standard deviation leaves 0.985.
SAME_DYE = 0.975

# The cosine from which a spectrum is a mixture of the others. The middle one of three dyes as close
# as SAME_DYE allows would pass it, but those of a dozen in the visible range stay below.
MIXTURE = 0.995

# Different dyes hardly ever bleach this alike. If two components do, it takes only the second
# cosine between their spectra to suggest one dye, since each pushes the other outwards.
SAME_DECAY, SIMILAR_SPECTRUM = 0.999, 0.85

# The cosine with a constant above which a loading is even, as a detector's baseline is.
EVEN_LOADING = 0.8

# Fewer channels are broad bands, in which different dyes can look the same.
FEWEST_CHANNELS = 4

# A dye that overlaps its neighbours in spectrum and place adds as little as this share to the fit.
# If that would drown in the noise, the data cannot rule out a further component.
WEAK_COMPONENT = 0.003

# The scan ends after so many ranks that add no dye or are not accepted, and at this rank.
MOST_REFINEMENTS, MOST_RANK = 2, 16
