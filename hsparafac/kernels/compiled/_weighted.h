/* The weighted fit of pixels. weighted/pixels.py has the method and its numpy form.
 *
 * A pixel is visited once for each Newton step and once for its residuals, all while it is in the
 * cache. A visit takes a STRIP of vectors through short loops without branches: the model, the
 * residuals, and the sums. `logarithm` and `newton_step` are in _poisson.h.
 */

/* The residuals of a BATCH of pixels are added to the columns' sums together. */
enum { BATCH = 8, MOST_PAIRS = MOST_RANK * (MOST_RANK + 1) / 2 };
enum { DEVIANCE, SQUARES, TOTAL, OUTLIERS, MEASURES };

#define OUTLINE static __attribute__((noinline)) TARGET
/* Call a function whose first argument is the rank, with unrolled code for the usual ranks. */
#define CASE_OF_RANK(rank, function, ...) case rank: function(rank, __VA_ARGS__); break;
#define FOUR_CASES(first, ...) \
    CASE_OF_RANK(first, __VA_ARGS__) CASE_OF_RANK(first + 1, __VA_ARGS__) \
    CASE_OF_RANK(first + 2, __VA_ARGS__) CASE_OF_RANK(first + 3, __VA_ARGS__)
#define UNROLLED(function, rank, ...) \
    switch (rank) { \
        FOUR_CASES(1, function, __VA_ARGS__) FOUR_CASES(5, function, __VA_ARGS__) \
        default: function(rank, __VA_ARGS__); \
    }

typedef struct { real slope, floor, cutoff; } Variance;

typedef struct {
    size rank, width, vectors, nonnegative, most_steps, exact_deviance;
    const vec *profiles, *projection;
    Variance noise;
    double tolerance;
} WeightedFit;

/* One pixel, padded to whole vectors, and the flat indices of its values that were clipped. */
typedef struct {
    const real *values, *weights;
    const size *clipped;
    const double *bounds;
    size clipped_count, origin;
} Pixel;

INLINE void model_strip(size rank, size count, const vec *profiles, const double *at,
                        vec *restrict model) {
    vec loadings[MOST_RANK];
    for (size r = 0; r < rank; r++) loadings[r] = all(at[r]);
    for (size v = 0; v < count; v++, profiles += rank) {
        vec total = loadings[0] * profiles[0];
        for (size r = 1; r < rank; r++) total += loadings[r] * profiles[r];
        model[v] = total;
    }
}

OUTLINE void models(size rank, size count, const vec *profiles, const double *at, vec *model) {
    UNROLLED(model_strip, rank, count, profiles, at, model)
}

INLINE vec deviance_of(Variance noise, vec value, vec model) {
    const vec positive = greater(model, all(0)), negative = model - positive;
    const vec variance = noise.slope * positive + noise.floor, inverse = 1 / variance;
    const vec error = value - positive, u = noise.slope * error * inverse, ratio = 1 + u;
    const vec near = error * error * inverse * (1 - u * ((real)(1 / 3.) - u * ((real)(1 / 6.)
        - u * ((real)(1 / 10.) - u * (real)(1 / 15.)))));
    const vec logs = logarithm(choose((mask)(ratio > 0), ratio, noise.floor * inverse));
    const vec far = 2 / (noise.slope * noise.slope) * variance * (ratio * logs - u);
    const real limit = sizeof(real) == 4 ? 0.08 : 0.005;
    return choose((mask)(magnitude(u) > limit), far, near)
        + negative * (negative - 2 * value) * (1 / noise.floor);
}

/* `observed` is the share of the observed curvature. With `measures`, `squares` are added to. */
INLINE void residual_strip(Variance noise, size count, const real *values, const real *weights,
                           const vec *model, real observed, vec *restrict pulls,
                           vec *restrict curvatures, vec *restrict squares, double *measures) {
    vec square_sum = {0}, total = {0}, highest = {0};
    for (size v = 0; v < count; v++) {
        const vec value = load(values + v * LANES, LANES), error = value - model[v];
        const vec inverse = 1 / (noise.slope * greater(model[v], all(0)) + noise.floor);
        const vec weight = load(weights + v * LANES, LANES) * inverse, pull = weight * error;
        const vec steepness = 1 + observed * noise.slope * error * inverse, square = pull * error;
        pulls[v] = pull, curvatures[v] = weight * greater(steepness, all(1 - observed));
        highest = greater(highest, square);
        if (measures) squares[v] += square, square_sum += square, total += weight * value * value;
    }
    if (measures) measures[SQUARES] += sum(square_sum), measures[TOTAL] += sum(total);
    const real limit = noise.cutoff * noise.cutoff;
    if (!limit || !any((mask)(highest > limit))) return;
    for (size v = 0; v < count; v++) {
        const vec value = load(values + v * LANES, LANES), square = pulls[v] * (value - model[v]);
        if (!any((mask)(square > limit))) continue;
        const vec deviance = load(weights + v * LANES, LANES) * deviance_of(noise, value, model[v]);
        for (int lane = 0; lane < LANES; lane++) {
            if (!(deviance[lane] > limit && square[lane] > limit)) continue;
            const double distance = sqrt(deviance[lane]), beyond = distance - noise.cutoff;
            pulls[v][lane] *= noise.cutoff / distance;
            curvatures[v][lane] *= noise.cutoff / distance;
            if (measures) measures[DEVIANCE] -= beyond * beyond, measures[OUTLIERS]++;
        }
    }
}

/* Add a strip to the components' `gradient` and to the packed lower triangle of their `gram`. */
INLINE void sum_strip(size rank, size count, const vec *profiles, const vec *pulls,
                      const vec *curvatures, vec *restrict gradient, vec *restrict gram) {
    const size together = rank <= 4 ? rank : 1; /* rows of the triangle, as the registers allow */
#pragma GCC unroll 16
    for (size first = 0; first < rank; first += together) {
        const size end = first + together, begin = first * (first + 1) / 2;
        const size pairs = end * (end + 1) / 2 - begin;
        vec pull[4], sums[MOST_RANK];
        for (size r = first; r < end; r++) pull[r - first] = gradient[r];
        for (size p = 0; p < pairs; p++) sums[p] = gram[begin + p];
        for (size v = 0; v < count; v++)
            for (size r = first, p = 0; r < end; r++) {
                const vec profile = profiles[v * rank + r], weighted = curvatures[v] * profile;
                pull[r - first] += pulls[v] * profile;
                for (size s = 0; s <= r; s++) sums[p++] += weighted * profiles[v * rank + s];
            }
        for (size r = first; r < end; r++) gradient[r] = pull[r - first];
        for (size p = 0; p < pairs; p++) gram[begin + p] = sums[p];
    }
}

/* The same for any rank, in blocks of 3 × 3 sums. Rows past the last repeat it. */
OUTLINE void sum_blocks(size rank, size count, const vec *profiles, const vec *pulls,
                        const vec *curvatures, vec *restrict gradient, vec *restrict gram) {
    for (size r = 0; r < rank; r += 3) {
        const size rows[3] = {r, least(r + 1, rank - 1), least(r + 2, rank - 1)};
        vec weighted[STRIP][3], pull[3] = {{0}};
        for (size v = 0; v < count; v++)
            for (int i = 0; i < 3; i++) {
                const vec profile = profiles[v * rank + rows[i]];
                weighted[v][i] = curvatures[v] * profile, pull[i] += pulls[v] * profile;
            }
        for (int i = 0; i < 3 && r + i < rank; i++) gradient[r + i] += pull[i];
        for (size s = 0; s <= r; s += 3) {
            const size columns[3] = {s, least(s + 1, rank - 1), least(s + 2, rank - 1)};
            vec sums[3][3] = {{{0}}};
            for (size v = 0; v < count; v++)
                for (int j = 0; j < 3; j++)
                    for (int i = 0; i < 3; i++)
                        sums[i][j] += weighted[v][i] * profiles[v * rank + columns[j]];
            for (int i = 0; i < 3; i++)
                for (int j = 0; j < 3; j++)
                    if (r + i < rank && s + j <= r + i)
                        gram[(r + i) * (r + i + 1) / 2 + s + j] += sums[i][j];
        }
    }
}

OUTLINE void sums(size rank, size count, const vec *profiles, const vec *pulls,
                  const vec *curvatures, vec *gradient, vec *gram) {
    switch (rank) {
        FOUR_CASES(1, sum_strip, count, profiles, pulls, curvatures, gradient, gram)
        default: sum_blocks(rank, count, profiles, pulls, curvatures, gradient, gram);
    }
}

INLINE real profile_at(const WeightedFit *fit, size column, size r) {
    return fit->profiles[column / LANES * fit->rank + r][column % LANES];
}

/* The pull, the curvature and the deviance of a value that is only known to reach its bound. */
OUTLINE void censored(const WeightedFit *fit, size column, const double *at, double bound,
                      double *found) {
    const double reach = 5, slope = fit->noise.slope, floor = fit->noise.floor;
    double model = 0;
    for (size r = 0; r < fit->rank; r++) model += at[r] * profile_at(fit, column, r);
    const double sigma = sqrt(slope * fmax(model, 0) + floor);
    const double above = 2 * (model - bound) / (sigma + sqrt(slope * fmax(bound, 0) + floor));
    const double z = fmin(fmax(above, -reach), reach), chance = erfc(-z * 0.70710678118654752) / 2;
    const double hazard = z == above ? 0.39894228040143268 * exp(-z * z / 2) / chance : 0;
    found[0] = hazard / sigma, found[1] = hazard * (hazard + z) / (sigma * sigma);
    found[2] = -2 * log(chance);
}

INLINE void project_pixel(size rank, size vectors, const real *values, const vec *projection,
                          double *loadings) {
    vec totals[MOST_RANK];
    for (size r = 0; r < rank; r++) totals[r] = all(0);
    for (size v = 0; v < vectors; v++) {
        const vec value = load(values + v * LANES, LANES);
        for (size r = 0; r < rank; r++) totals[r] += value * projection[v * rank + r];
    }
    for (size r = 0; r < rank; r++) loadings[r] = sum(totals[r]);
}

/* Solve curve × change = -slope by LDL'. Returns 0 if the quadratic has no minimum. */
INLINE int free_step(size rank, double (*curve)[MOST_RANK], const double *slope, double *change) {
    double lower[MOST_RANK][MOST_RANK], inverse[MOST_RANK];
    for (size i = 0; i < rank; i++) {
        change[i] = -slope[i];
        for (size j = 0; j <= i; j++) {
            double value = curve[i][j];
            for (size k = 0; k < j; k++) value -= lower[i][k] * lower[j][k] * inverse[k];
            lower[i][j] = value;
            if (j < i) change[i] -= value * inverse[j] * change[j];
        }
        if (!(lower[i][i] > 0)) return 0;
        inverse[i] = 1 / lower[i][i];
    }
    for (size j = rank - 1; j >= 0; j--) {
        change[j] *= inverse[j];
        for (size i = 0; i < j; i++) change[i] -= lower[j][i] * change[j];
    }
    return 1;
}

/* Move the loadings to the minimum of their quadratic. `length` takes the step's squared length in
 * standard errors. */
INLINE void take_step(size rank, const WeightedFit *fit, const Pixel *pixel, const vec *gradient,
                      const vec *gram, double *at, double *length) {
    static const uint8_t none_held[MOST_RANK];
    double slope[MOST_RANK], curve[MOST_RANK][MOST_RANK], change[MOST_RANK];
    for (size r = 0, p = 0; r < rank; r++) {
        slope[r] = -sum(gradient[r]);
        for (size s = 0; s <= r; s++) curve[r][s] = curve[s][r] = sum(gram[p++]);
    }
    for (size n = 0; n < pixel->clipped_count; n++) {
        const size column = pixel->clipped[n] - pixel->origin;
        double found[3];
        censored(fit, column, at, pixel->bounds[n], found);
        for (size r = 0; r < fit->rank && found[0]; r++) {
            const double profile = profile_at(fit, column, r);
            slope[r] -= found[0] * profile;
            for (size s = 0; s < fit->rank; s++)
                curve[r][s] += found[1] * profile * profile_at(fit, column, s);
        }
    }
    for (size r = 0; r < rank; r++) {
        if (curve[r][r] > 0) curve[r][r] *= sizeof(real) == 4 ? 1 + 2e-6 : 1 + 1e-12;
        else curve[r][r] = 1, slope[r] = at[r] = 0;
    }
    *length = 0;
    if (!(fit->nonnegative ? newton_step(rank, curve, slope, at, none_held, change)
                           : free_step(fit->rank, curve, slope, change))) {
        for (size r = 0; r < rank && fit->nonnegative; r++) at[r] = fmax(at[r], 0);
        return;
    }
    for (size r = 0; r < rank; r++) {
        at[r] += change[r];
        for (size s = 0; s < rank; s++) *length += change[r] * curve[r][s] * change[s];
    }
}

OUTLINE void solve_pixel(const WeightedFit *fit, const Pixel *pixel, double *at) {
    const size rank = fit->rank;
    if (fit->projection)
        UNROLLED(project_pixel, rank, fit->vectors, pixel->values, fit->projection, at)
    double length = INFINITY;
    for (size step = 0; step < fit->most_steps && length >= fit->tolerance; step++) {
        const real observed = fit->projection && !step ? 0 : 2 / 3.;
        vec gradient[MOST_RANK], gram[MOST_PAIRS], model[STRIP], pulls[STRIP], curvatures[STRIP];
        memset(gradient, 0, rank * sizeof(vec)), memset(gram, 0, rank * (rank + 1) / 2 * sizeof(vec));
        for (size first = 0; first < fit->vectors; first += STRIP) {
            const size count = least(STRIP, fit->vectors - first), place = first * LANES;
            models(rank, count, fit->profiles + first * rank, at, model);
            residual_strip(fit->noise, count, pixel->values + place, pixel->weights + place, model,
                           observed, pulls, curvatures, NULL, NULL);
            sums(rank, count, fit->profiles + first * rank, pulls, curvatures, gradient, gram);
        }
        switch (rank) {
            FOUR_CASES(1, take_step, fit, pixel, gradient, gram, at, &length)
            CASE_OF_RANK(5, take_step, fit, pixel, gradient, gram, at, &length)
            default: take_step(rank, fit, pixel, gradient, gram, at, &length);
        }
    }
}

OUTLINE void measure_pixel(const WeightedFit *fit, const Pixel *pixel, const double *at,
                           double *measures, vec *pulls, vec *curvatures, vec *squares) {
    const Variance noise = fit->noise;
    for (size first = 0; first < fit->vectors; first += STRIP) {
        const size count = least(STRIP, fit->vectors - first);
        const real *values = pixel->values + first * LANES, *weights = pixel->weights + first * LANES;
        vec model[STRIP], deviance = {0};
        models(fit->rank, count, fit->profiles + first * fit->rank, at, model);
        residual_strip(noise, count, values, weights, model, 2 / 3., pulls + first,
                       curvatures + first, squares + first, measures);
        for (size v = 0; v < count && fit->exact_deviance; v++)
            deviance += load(weights + v * LANES, LANES)
                * deviance_of(noise, load(values + v * LANES, LANES), model[v]);
        measures[DEVIANCE] += sum(deviance);
    }
    if (!fit->exact_deviance) measures[DEVIANCE] += measures[SQUARES];
    for (size n = 0; n < pixel->clipped_count; n++) {
        const size column = pixel->clipped[n] - pixel->origin;
        double found[3];
        censored(fit, column, at, pixel->bounds[n], found);
        ((real *)pulls)[column] = found[0], ((real *)curvatures)[column] = found[1];
        measures[DEVIANCE] += found[2];
    }
}

/* Add a batch's lines, times each of `count` sets of factors, to as many lines of `totals`. */
OUTLINE void add_batch(size count, size vectors, const vec *lines, const vec *factors,
                       vec *restrict totals) {
    for (size v = 0; v < vectors; v++, totals += count) {
        vec own[BATCH];
        for (size b = 0; b < BATCH; b++) own[b] = lines[b * (vectors + 2) + v];
        for (size k = 0; k < count; k++) {
            vec even = totals[k], odd = own[1] * factors[k * BATCH + 1];
            for (size b = 0; b < BATCH; b += 2) even += own[b] * factors[k * BATCH + b];
            for (size b = 3; b < BATCH; b += 2) odd += own[b] * factors[k * BATCH + b];
            totals[k] = even + odd;
        }
    }
}

EXPORT size NAMED(lanes)(void) { return LANES; }

/* `profiles` and `projection` are (vector, component, lane). `column_sums` has (vector, lane) of
 * squares, then (vector, component, lane) of pulls and (vector, pair, lane) of curvatures, which are
 * added to. These and `scratch`, which is zero at first, are aligned.
 * `settings` are the slope, the floor, Huber's cutoff
 * or zero, and the tolerance. `options` are the first three flags and counts of a WeightedFit. */
LOOP NAMED(weighted)(const real *values, const real *weights, size pixels, size width, size rank,
                     const vec *profiles, const vec *projection, const double *settings,
                     const size *options, size clipped_count, const size *clipped,
                     const double *bounds, double *loadings, double *measures, vec *column_sums,
                     vec *scratch) {
    const size vectors = (width + LANES - 1) / LANES, pairs = rank * (rank + 1) / 2;
    const WeightedFit fit = {rank, width, vectors, options[0], options[1], options[2], profiles,
                             projection, {settings[0], settings[1], settings[2]}, settings[3]};
    const size line = vectors + 2; /* lines a power of two apart would evict each other */
    vec *pulls = scratch, *curvatures = pulls + BATCH * line;
    real *padded = (real *)(curvatures + BATCH * line), *padded_weights = padded + line * LANES;
    vec *factors = curvatures + (BATCH + 2) * line;
    for (size j = 0; j < width; j++) padded_weights[j] = 1;
    for (size at = 0, listed = 0; at < pixels; at++, loadings += rank, measures += MEASURES) {
        const size origin = at * width, slot = at % BATCH, first = listed;
        while (listed < clipped_count && clipped[listed] < origin + width) listed++;
        Pixel pixel = {values + origin, weights ? weights + origin : padded_weights,
                       clipped + first, bounds + first, listed - first, origin};
        if (width % LANES) {
            pixel.values = memcpy(padded, pixel.values, width * sizeof(real));
            if (weights) pixel.weights = memcpy(padded_weights, pixel.weights, width * sizeof(real));
        }
        solve_pixel(&fit, &pixel, loadings);
        measure_pixel(&fit, &pixel, loadings, measures, pulls + slot * line,
                      curvatures + slot * line, column_sums);
        for (size r = 0, p = rank; r < rank; r++) {
            factors[r * BATCH + slot] = all(loadings[r]);
            for (size s = r; s < rank; s++)
                factors[p++ * BATCH + slot] = all(loadings[r] * loadings[s]);
        }
        if (slot < BATCH - 1 && at < pixels - 1) continue;
        for (size k = 0; k < rank + pairs; k++)
            for (size b = slot + 1; b < BATCH; b++) factors[k * BATCH + b] = all(0);
        add_batch(rank, vectors, pulls, factors, column_sums + vectors);
        add_batch(pairs, vectors, curvatures, factors + rank * BATCH,
                  column_sums + (1 + rank) * vectors);
    }
}
