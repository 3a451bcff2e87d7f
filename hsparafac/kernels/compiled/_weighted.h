/* The weighted fit of pixels. weighted/pixels.py has the method and its numpy form.
 *
 * A BATCH of pixels is visited once for each Newton step and once for its residuals, all while it
 * is in the cache. A visit goes strip by strip, so that the pixels share a strip of the profiles in
 * the first-level cache. Each passes through short loops without branches: the model, the
 * residuals, and the sums. `logarithm` and `newton_step` are in _poisson.h.
 */

#include "_strips.h"

/* A strip of the profiles takes at most half of the first-level cache. */
enum { BATCH = 16, STRIP_BYTES = 16384 };
enum { DEVIANCE, SQUARES, TOTAL, OUTLIERS, MEASURES };

typedef struct { real slope, floor, cutoff; } Variance;

/* `strip` and `vectors` count vectors, and `width` the values of a pixel. */
typedef struct {
    size rank, width, strip, vectors, nonnegative, most_steps, exact_deviance;
    const vec *profiles, *projection;
    Variance noise;
    double tolerance;
} WeightedFit;

/* One pixel with its weights or its mask, if any, and the flat indices of its clipped values.
 * `sums` has room for its gradient and the packed lower triangle of its Gram matrix. */
typedef struct {
    const real *values, *weights;
    const uint8_t *observed;
    const size *clipped;
    const double *bounds;
    size clipped_count, origin;
    double *loadings, *measures;
    vec *sums;
} Pixel;

/* A pixel's part of a strip. It lies in the buffers if it had to be converted or padded. */
typedef struct {
    real value_buffer[STRIP * LANES], weight_buffer[STRIP * LANES], ones[STRIP * LANES];
    const real *values, *weights;
} Strip;

OUTLINE void open_strip(const WeightedFit *fit, const Pixel *pixel, size first, size count,
                        Strip *restrict strip) {
    const size place = first * LANES, length = least(count * LANES, fit->width - place);
    const uint8_t *restrict observed = pixel->observed;
    strip->values = pixel->values + place;
    strip->weights = pixel->weights ? pixel->weights + place : strip->ones;
    if (observed) {
        for (size j = 0; j < length; j++) strip->weight_buffer[j] = observed[place + j];
        strip->weights = strip->weight_buffer;
    }
    if (length % LANES == 0) return;
    store(strip->value_buffer + (count - 1) * LANES, all(0), LANES);
    strip->values = memcpy(strip->value_buffer, strip->values, length * sizeof(real));
    if (!observed)
        strip->weights = memcpy(strip->weight_buffer, strip->weights, length * sizeof(real));
    for (size j = length; j < count * LANES; j++) strip->weight_buffer[j] = 0;
}

#define EACH_STRIP(fit) \
    for (size first = 0, count; (count = least((fit)->strip, (fit)->vectors - first)) > 0; \
         first += count)

INLINE vec deviance_of(Variance noise, vec value, vec model) {
    const vec positive = greater(model, all(0)), negative = model - positive;
    const vec variance = noise.slope * positive + noise.floor, inverse = reciprocal(variance);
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
        const vec inverse = reciprocal(noise.slope * greater(model[v], all(0)) + noise.floor);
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

INLINE real profile_at(const WeightedFit *fit, size column, size r) {
    return fit->profiles[column / LANES * fit->rank + r][column % LANES];
}

/* The pull, the curvature and the chance of a value that is only known to reach its bound. */
OUTLINE void censored(const WeightedFit *fit, size column, const double *at, double bound,
                      double *found) {
#define CHANCE(z) (erfc(-(z) * 0.70710678118654752) / 2)
    const double reach = 5, slope = fit->noise.slope, floor = fit->noise.floor;
    double model = 0;
    for (size r = 0; r < fit->rank; r++) model += at[r] * profile_at(fit, column, r);
    const double sigma = sqrt(slope * (model > 0 ? model : 0) + floor);
    const double bound_sigma = sqrt(slope * (bound > 0 ? bound : 0) + floor);
    const double above = 2 * (model - bound) / (sigma + bound_sigma);
    if (!(fabs(above) <= reach)) {
        found[0] = found[1] = 0, found[2] = above > 0 ? CHANCE(reach) : CHANCE(-reach);
        return;
    }
    const double hazard = 0.39894228040143268 * exp(-above * above / 2) / (found[2] = CHANCE(above));
    found[0] = hazard / sigma, found[1] = hazard * (hazard + above) / (sigma * sigma);
}

OUTLINE void project_batch(const WeightedFit *fit, const Pixel *batch, size pixels, Strip *strip) {
    const size rank = fit->rank;
    for (size b = 0; b < pixels; b++) memset(batch[b].sums, 0, rank * sizeof(vec));
    EACH_STRIP(fit)
        for (size b = 0; b < pixels; b++) {
            open_strip(fit, &(Pixel){.values = batch[b].values}, first, count, strip);
            UNROLLED(project_strip, rank, count, strip->values, fit->projection + first * rank,
                     batch[b].sums)
        }
    for (size b = 0; b < pixels; b++)
        for (size r = 0; r < rank; r++) batch[b].loadings[r] = sum(batch[b].sums[r]);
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
INLINE void take_step(size rank, const WeightedFit *fit, const Pixel *pixel, double *length) {
    const vec *gradient = pixel->sums, *gram = gradient + rank;
    double *at = pixel->loadings;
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

OUTLINE int is_moving_after_step(const WeightedFit *fit, const Pixel *pixel) {
    double length;
    switch (fit->rank) {
        FOUR_CASES(1, take_step, fit, pixel, &length)
        CASE_OF_RANK(5, take_step, fit, pixel, &length)
        default: take_step(fit->rank, fit, pixel, &length);
    }
    return length >= fit->tolerance;
}

OUTLINE void solve_batch(const WeightedFit *fit, const Pixel *batch, size pixels, Strip *strip) {
    const size rank = fit->rank, lines = rank + rank * (rank + 1) / 2;
    const Pixel *moving[BATCH];
    for (size b = 0; b < pixels; b++) moving[b] = batch + b;
    for (size step = 0; step < fit->most_steps && pixels; step++) {
        const real observed = fit->projection && !step ? 0 : 2 / 3.;
        for (size b = 0; b < pixels; b++) memset(moving[b]->sums, 0, lines * sizeof(vec));
        EACH_STRIP(fit)
            for (size b = 0; b < pixels; b++) {
                const vec *profiles = fit->profiles + first * rank;
                vec model[STRIP], pulls[STRIP], curvatures[STRIP], *gradient = moving[b]->sums;
                open_strip(fit, moving[b], first, count, strip);
                models(rank, count, profiles, moving[b]->loadings, model);
                residual_strip(fit->noise, count, strip->values, strip->weights, model, observed,
                               pulls, curvatures, NULL, NULL);
                sums(rank, count, profiles, pulls, curvatures, gradient, gradient + rank);
            }
        size kept = 0;
        for (size b = 0; b < pixels; b++)
            if (is_moving_after_step(fit, moving[b])) moving[kept++] = moving[b];
        pixels = kept;
    }
}

/* The strips come in order, and each uses up its part of the pixel's clipped values. */
INLINE void measure_strip(const WeightedFit *fit, Pixel *pixel, size first, size count, Strip *strip,
                          vec *pulls, vec *curvatures, vec *squares) {
    const Variance noise = fit->noise;
    double *measures = pixel->measures;
    vec model[STRIP], deviance = {0};
    open_strip(fit, pixel, first, count, strip);
    const real *values = strip->values, *weights = strip->weights;
    models(fit->rank, count, fit->profiles + first * fit->rank, pixel->loadings, model);
    residual_strip(noise, count, values, weights, model, 2 / 3., pulls, curvatures, squares,
                   measures);
    if (fit->exact_deviance) {
        for (size v = 0; v < count; v++)
            deviance += load(weights + v * LANES, LANES)
                * deviance_of(noise, load(values + v * LANES, LANES), model[v]);
        measures[DEVIANCE] += sum(deviance);
    }
    for (; pixel->clipped_count; pixel->clipped_count--, pixel->clipped++, pixel->bounds++) {
        const size column = *pixel->clipped - pixel->origin, place = column - first * LANES;
        if (place >= count * LANES) break;
        double found[3];
        censored(fit, column, pixel->loadings, *pixel->bounds, found);
        pulls[place / LANES][place % LANES] = found[0];
        curvatures[place / LANES][place % LANES] = found[1];
        measures[DEVIANCE] -= 2 * log(found[2]);
    }
}

/* `scratch` takes a strip of each pixel's pulls and curvatures, and the products of its loadings. */
OUTLINE void measure_batch(const WeightedFit *fit, Pixel *batch, size pixels, Strip *strip,
                           vec *column_sums, vec *scratch) {
    const size rank = fit->rank, pairs = rank * (rank + 1) / 2, lines = rank + pairs;
    vec *pulls = scratch, *curvatures = pulls + BATCH * LINE;
    vec *pull_sums = column_sums + fit->vectors, *curvature_sums = pull_sums + rank * fit->vectors;
    real *factors = (real *)(curvatures + BATCH * LINE);
    for (size b = 0; b < pixels; b++)
        for (size r = 0, p = rank; r < rank; r++) {
            const double *at = batch[b].loadings;
            factors[b * lines + r] = at[r];
            for (size s = r; s < rank; s++) factors[b * lines + p++] = at[r] * at[s];
        }
    EACH_STRIP(fit) {
        for (size b = 0; b < pixels; b++)
            measure_strip(fit, batch + b, first, count, strip, pulls + b * LINE,
                          curvatures + b * LINE, column_sums + first);
        add_batch(rank, count, pixels, pulls, factors, lines, pull_sums + first * rank);
        add_batch(pairs, count, pixels, curvatures, factors + rank, lines,
                  curvature_sums + first * pairs);
    }
    for (size b = 0; b < pixels && !fit->exact_deviance; b++)
        batch[b].measures[DEVIANCE] += batch[b].measures[SQUARES];
}

EXPORT size NAMED(lanes)(void) { return LANES; }

/* How many values `weighted` needs as scratch. */
EXPORT size NAMED(scratch_size)(size rank) {
    return BATCH * LANES * (2 * LINE + rank + rank * (rank + 1) / 2);
}

/* A pixel has float `weights`, or a byte that is 1 for each `observed` value, or neither.
 * `profiles` and `projection` are (vector, component, lane). `column_sums` has (vector, lane) of
 * squares, then (vector, component, lane) of pulls and (vector, pair, lane) of curvatures, which are
 * added to. These and `scratch` are aligned.
 * `settings` are the slope, the floor, Huber's cutoff or zero, and the tolerance. `options` are
 * `nonnegative`, `most_steps` and `exact_deviance`. */
LOOP NAMED(weighted)(const real *values, const real *weights, const uint8_t *observed, size pixels,
                     size width, size rank, const vec *profiles, const vec *projection,
                     const double *settings, const size *options, size clipped_count,
                     const size *clipped, const double *bounds, double *loadings, double *measures,
                     vec *column_sums, vec *scratch) {
    const unsigned state = flush_subnormals();
    const size vectors = (width + LANES - 1) / LANES, lines = rank + rank * (rank + 1) / 2;
    const size longest = least(STRIP, STRIP_BYTES / (rank * BYTES));
    const size strips = (vectors + longest - 1) / longest;
    const WeightedFit fit = {rank, width, (vectors + strips - 1) / strips, vectors, options[0],
                             options[1], options[2], profiles, projection,
                             {settings[0], settings[1], settings[2]}, settings[3]};
    _Alignas(vec) Strip strip;
    for (size j = 0; j < STRIP * LANES; j++) strip.ones[j] = 1;
    for (size at = 0, listed = 0; at < pixels;) {
        Pixel batch[BATCH];
        size count = 0;
        for (; count < BATCH && at < pixels; count++, at++) {
            const size origin = at * width, first = listed;
            while (listed < clipped_count && clipped[listed] < origin + width) listed++;
            batch[count] = (Pixel){values + origin, weights ? weights + origin : NULL,
                                   observed ? observed + origin : NULL, clipped + first,
                                   bounds + first, listed - first, origin, loadings + at * rank,
                                   measures + at * MEASURES, scratch + count * lines};
        }
        if (projection) project_batch(&fit, batch, count, &strip);
        solve_batch(&fit, batch, count, &strip);
        measure_batch(&fit, batch, count, &strip, column_sums, scratch);
    }
    restore_subnormals(state);
}
