/* The loops of spikes.py, for float32. */

INLINE void note_spikes(const float *x, size first, size end, size width, float bar, size origin,
                        size *found, size *count) {
    for (size j = first; j < end; j++) {
        const float before = x[j < 2 ? j + 2 : j - 2], after = x[j + 2 < width ? j + 2 : j - 2];
        if ((x[j] - before > bar) & (x[j] - after > bar)) found[(*count)++] = origin + j;
    }
}

/* `found` takes the flat indices, and `count` their number. Most strips need no search. */
LOOP screen_spikes(const float *values, size spectra, size width, const float *height,
                   float *roughness, size *found, size *count) {
    for (size origin = 0; origin < spectra * width; origin += width) {
        const float *x = values + origin;
        vec steps = {0};
        size j = 1;
        for (; j + LANES <= width; j += LANES)
            steps += magnitude(load(x + j, LANES) - load(x + j - 1, LANES));
        float total = sum(steps);
        for (; j < width; j++) total += fabsf(x[j] - x[j - 1]);
        const float bar = *height * (*roughness++ = total / (width - 1));
        note_spikes(x, 0, 2, width, bar, origin, found, count);
        for (j = 2; j + LANES <= width - 2;) {
            const size first = j;
            mask over = {0};
            for (; j + LANES <= least(first + STRIP, width - 2); j += LANES) {
                const vec v = load(x + j, LANES);
                over |= (v - load(x + j - 2, LANES) > bar) & (v - load(x + j + 2, LANES) > bar);
            }
            if (any(over)) note_spikes(x, first, j, width, bar, origin, found, count);
        }
        note_spikes(x, j, width, width, bar, origin, found, count);
    }
}

/* Of up to 8 values, less those that are NaN. A value's place is the number of those before it. */
INLINE float median(const float *x, int length) {
    float ordered[9] = {NAN};
    int count = 0;
    for (int a = 0; a < length; a++) {
        int place = 0;
        for (int b = 0; b < length; b++) place += (x[b] < x[a]) | ((x[b] == x[a]) & (b < a));
        ordered[x[a] == x[a] ? place : 8] = x[a], count += x[a] == x[a];
    }
    return (ordered[count ? (count - 1) / 2 : 0] + ordered[count / 2]) / 2;
}

LOOP peak_heights(const float *values, const uint8_t *missing, size width, size count,
                  const size *places, const size *windows, float *heights, float *steps) {
#define SEEN(at) (missing && missing[at] ? NAN : values[at])
    for (size n = 0; n < count; n++) {
        const size at = places[n], channel = at % width;
        float near[8], apart[6];
        for (int k = 0; k < 8; k++) near[k] = SEEN(at - channel + windows[8 * channel + k]);
        for (int k = 0; k < 6; k++) apart[k] = fabsf(near[k + k / 3 + 1] - near[k + k / 3]);
        heights[n] = SEEN(at) - median(near, 8), steps[n] = median(apart, 6);
    }
}
