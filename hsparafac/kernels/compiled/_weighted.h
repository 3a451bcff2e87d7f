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

typedef struct {
    real slope, floor, cutoff;
} Variance;

/* `strip` and `vectors` count vectors, and `width` the values of a pixel. */
typedef struct {
    intp rank, width, strip, vectors, nonnegative, max_steps, exact_deviance;
    const vec *profiles, *projection;
    Variance noise;
    double tolerance, relative_tolerance;
} WeightedFit;

/* One pixel with its weights or its mask, if any, and the flat indices of its clipped values.
 * `sums` has room for its gradient and the packed lower triangle of its Gram matrix. */
typedef struct {
    const real *values, *weights;
    const uint8_t *observed;
    const intp *clipped;
    const double *bounds;
    intp clipped_count, origin;
    double *loadings, *measures;
    vec *sums;
} Pixel;

/* A pixel's part of a strip. It lies in the buffers if it had to be converted or padded. */
typedef struct {
    real value_buffer[STRIP * LANES], weight_buffer[STRIP * LANES], ones[STRIP * LANES];
    const real *values, *weights;
} Strip;

NOINLINE void open_strip(const WeightedFit *fit, const Pixel *pixel, intp first, intp count,
                         Strip *restrict strip) {
    const intp offset = first * LANES, length = imin(count * LANES, fit->width - offset);
    const uint8_t *restrict observed = pixel->observed;
    strip->values = pixel->values + offset;
    strip->weights = pixel->weights ? pixel->weights + offset : strip->ones;
    if (observed) {
        for (intp j = 0; j < length; j++) {
            strip->weight_buffer[j] = observed[offset + j];
        }
        strip->weights = strip->weight_buffer;
    }
    if (length % LANES == 0) {
        return;
    }
    store(strip->value_buffer + (count - 1) * LANES, splat(0), LANES);
    strip->values = memcpy(strip->value_buffer, strip->values, length * sizeof(real));
    if (!observed) {
        strip->weights = memcpy(strip->weight_buffer, strip->weights, length * sizeof(real));
    }
    for (intp j = length; j < count * LANES; j++) {
        strip->weight_buffer[j] = 0;
    }
}

#define EACH_STRIP(fit) \
    for (intp first = 0, count; (count = imin((fit)->strip, (fit)->vectors - first)) > 0; \
         first += count)

INLINE vec deviance_of(Variance noise, vec value, vec model) {
    const vec positive = vec_max(model, splat(0)), negative = model - positive;
    const vec variance = noise.slope * positive + noise.floor, inverse = reciprocal(variance);
    const vec error = value - positive, u = noise.slope * error * inverse, ratio = 1 + u;
    const vec near =
        error * error * inverse
        * (1
           - u
                 * ((real)(1 / 3.)
                    - u * ((real)(1 / 6.) - u * ((real)(1 / 10.) - u * (real)(1 / 15.)))));
    const vec logs = logarithm(blend((mask)(ratio > 0), ratio, noise.floor * inverse));
    const vec far = 2 / (noise.slope * noise.slope) * variance * (ratio * logs - u);
    const real limit = sizeof(real) == 4 ? 0.08 : 0.005;
    return blend((mask)(vec_abs(u) > limit), far, near)
           + negative * (negative - 2 * value) * (1 / noise.floor);
}

/* The weighted residuals and curvatures of a strip. The curvature mixes the observed and the
 * expected information, with `observed_share` of the first. With `measures`, `squares` are added
 * to. */
INLINE void residual_strip(Variance noise, intp count, const real *values, const real *weights,
                           const vec *model, real observed_share, vec *restrict residuals,
                           vec *restrict curvatures, vec *restrict squares, double *measures) {
    vec square_sum = {0}, total = {0}, highest = {0};
    for (intp v = 0; v < count; v++) {
        const vec value = load(values + v * LANES, LANES), error = value - model[v];
        const vec inverse = reciprocal(noise.slope * vec_max(model[v], splat(0)) + noise.floor);
        const vec weight = load(weights + v * LANES, LANES) * inverse, residual = weight * error;
        const vec steepness = 1 + observed_share * noise.slope * error * inverse,
                  square = residual * error;
        residuals[v] = residual;
        curvatures[v] = weight * vec_max(steepness, splat(1 - observed_share));
        highest = vec_max(highest, square);
        if (measures) {
            squares[v] += square;
            square_sum += square;
            total += weight * value * value;
        }
    }
    if (measures) {
        measures[SQUARES] += sum(square_sum);
        measures[TOTAL] += sum(total);
    }
    const real limit = noise.cutoff * noise.cutoff;
    if (!limit || !any((mask)(highest > limit))) {
        return;
    }
    for (intp v = 0; v < count; v++) {
        const vec value = load(values + v * LANES, LANES),
                  square = residuals[v] * (value - model[v]);
        if (!any((mask)(square > limit))) {
            continue;
        }
        const vec deviance = load(weights + v * LANES, LANES) * deviance_of(noise, value, model[v]);
        for (int lane = 0; lane < LANES; lane++) {
            if (!(deviance[lane] > limit && square[lane] > limit)) {
                continue;
            }
            const double distance = sqrt(deviance[lane]), beyond = distance - noise.cutoff;
            residuals[v][lane] *= noise.cutoff / distance;
            curvatures[v][lane] *= noise.cutoff / distance;
            if (measures) {
                measures[DEVIANCE] -= beyond * beyond;
                measures[OUTLIERS]++;
            }
        }
    }
}

INLINE real profile_at(const WeightedFit *fit, intp column, intp r) {
    return fit->profiles[column / LANES * fit->rank + r][column % LANES];
}

/* Put into `terms` the weighted residual, the curvature and the probability of a censored value,
 * which is only known to reach its bound. */
NOINLINE void censored(const WeightedFit *fit, intp column, const double *loadings, double bound,
                       double *terms) {
#define CHANCE(z) (erfc(-(z) * 0.70710678118654752) / 2)
    const double reach = 5, slope = fit->noise.slope, floor = fit->noise.floor;
    double model = 0;
    for (intp r = 0; r < fit->rank; r++) {
        model += loadings[r] * profile_at(fit, column, r);
    }
    const double sigma = sqrt(slope * (model > 0 ? model : 0) + floor);
    const double bound_sigma = sqrt(slope * (bound > 0 ? bound : 0) + floor);
    const double above = 2 * (model - bound) / (sigma + bound_sigma);
    if (!(fabs(above) <= reach)) {
        terms[0] = terms[1] = 0;
        terms[2] = above > 0 ? CHANCE(reach) : CHANCE(-reach);
        return;
    }
    const double hazard =
        0.39894228040143268 * exp(-above * above / 2) / (terms[2] = CHANCE(above));
    terms[0] = hazard / sigma;
    terms[1] = hazard * (hazard + above) / (sigma * sigma);
}

NOINLINE void project_batch(const WeightedFit *fit, const Pixel *batch, intp pixels, Strip *strip) {
    const intp rank = fit->rank;
    for (intp b = 0; b < pixels; b++) {
        memset(batch[b].sums, 0, rank * sizeof(vec));
    }
    EACH_STRIP (fit) {
        for (intp b = 0; b < pixels; b++) {
            open_strip(fit, &(Pixel){.values = batch[b].values}, first, count, strip);
            UNROLLED(project_strip, rank, count, strip->values, fit->projection + first * rank,
                     batch[b].sums)
        }
    }
    for (intp b = 0; b < pixels; b++) {
        for (intp r = 0; r < rank; r++) {
            batch[b].loadings[r] = sum(batch[b].sums[r]);
        }
    }
}

/* Solve hessian × change = -slope by LDL'. Returns 0 if the quadratic has no minimum. */
INLINE int free_step(intp rank, double (*hessian)[MAX_RANK], const double *slope, double *change) {
    double lower[MAX_RANK][MAX_RANK], inverse[MAX_RANK];
    for (intp i = 0; i < rank; i++) {
        change[i] = -slope[i];
        for (intp j = 0; j <= i; j++) {
            double value = hessian[i][j];
            for (intp k = 0; k < j; k++) {
                value -= lower[i][k] * lower[j][k] * inverse[k];
            }
            lower[i][j] = value;
            if (j < i) {
                change[i] -= value * inverse[j] * change[j];
            }
        }
        if (!(lower[i][i] > 0)) {
            return 0;
        }
        inverse[i] = 1 / lower[i][i];
    }
    for (intp j = rank - 1; j >= 0; j--) {
        change[j] *= inverse[j];
        for (intp i = 0; i < j; i++) {
            change[i] -= lower[j][i] * change[j];
        }
    }
    return 1;
}

/* Move the loadings to the minimum of their quadratic. `length` takes the step's squared length in
 * standard errors, and `size` that of the new loadings. */
INLINE void take_step(intp rank, const WeightedFit *fit, const Pixel *pixel, double *length,
                      double *size) {
    const vec *gradient = pixel->sums, *gram = gradient + rank;
    double *loadings = pixel->loadings;
    static const uint8_t none_held[MAX_RANK];
    double slope[MAX_RANK], hessian[MAX_RANK][MAX_RANK], change[MAX_RANK];
    for (intp r = 0, p = 0; r < rank; r++) {
        slope[r] = -sum(gradient[r]);
        for (intp s = 0; s <= r; s++) {
            hessian[r][s] = hessian[s][r] = sum(gram[p++]);
        }
    }
    for (intp n = 0; n < pixel->clipped_count; n++) {
        const intp column = pixel->clipped[n] - pixel->origin;
        double terms[3];
        censored(fit, column, loadings, pixel->bounds[n], terms);
        for (intp r = 0; r < fit->rank && terms[0]; r++) {
            const double profile = profile_at(fit, column, r);
            slope[r] -= terms[0] * profile;
            for (intp s = 0; s < fit->rank; s++) {
                hessian[r][s] += terms[1] * profile * profile_at(fit, column, s);
            }
        }
    }
    for (intp r = 0; r < rank; r++) {
        if (hessian[r][r] > 0) {
            hessian[r][r] *= sizeof(real) == 4 ? 1 + 2e-6 : 1 + 1e-12;
        } else {
            hessian[r][r] = 1;
            slope[r] = loadings[r] = 0;
        }
    }
    *length = *size = 0;
    if (!(fit->nonnegative ? newton_step(rank, hessian, slope, loadings, none_held, change)
                           : free_step(fit->rank, hessian, slope, change))) {
        for (intp r = 0; r < rank && fit->nonnegative; r++) {
            loadings[r] = fmax(loadings[r], 0);
        }
        return;
    }
    for (intp r = 0; r < rank; r++) {
        loadings[r] += change[r];
    }
    for (intp r = 0; r < rank; r++) {
        for (intp s = 0; s < rank; s++) {
            *length += change[r] * hessian[r][s] * change[s];
            *size += loadings[r] * hessian[r][s] * loadings[s];
        }
    }
}

NOINLINE int is_moving_after_step(const WeightedFit *fit, const Pixel *pixel) {
    double length, size;
    switch (fit->rank) {
        FOUR_CASES(1, take_step, fit, pixel, &length, &size)
        CASE_OF_RANK(5, take_step, fit, pixel, &length, &size)
    default:
        take_step(fit->rank, fit, pixel, &length, &size);
    }
    return length >= fit->tolerance || (size > 0 && length > fit->relative_tolerance * size);
}

NOINLINE void solve_batch(const WeightedFit *fit, const Pixel *batch, intp pixels, Strip *strip) {
    const intp rank = fit->rank, sum_count = rank + rank * (rank + 1) / 2;
    const Pixel *moving[BATCH];
    for (intp b = 0; b < pixels; b++) {
        moving[b] = batch + b;
    }
    for (intp step = 0; step < fit->max_steps && pixels; step++) {
        const real observed_share = fit->projection && !step ? 0 : 2 / 3.;
        for (intp b = 0; b < pixels; b++) {
            memset(moving[b]->sums, 0, sum_count * sizeof(vec));
        }
        EACH_STRIP (fit) {
            for (intp b = 0; b < pixels; b++) {
                const vec *profiles = fit->profiles + first * rank;
                vec model[STRIP], residuals[STRIP], curvatures[STRIP], *gradient = moving[b]->sums;
                open_strip(fit, moving[b], first, count, strip);
                models(rank, count, profiles, moving[b]->loadings, model);
                residual_strip(fit->noise, count, strip->values, strip->weights, model,
                               observed_share, residuals, curvatures, NULL, NULL);
                sums(rank, count, profiles, residuals, curvatures, gradient, gradient + rank);
            }
        }
        intp kept = 0;
        for (intp b = 0; b < pixels; b++) {
            if (is_moving_after_step(fit, moving[b])) {
                moving[kept++] = moving[b];
            }
        }
        pixels = kept;
    }
}

/* The strips come in order, and each uses up its part of the pixel's clipped values. */
INLINE void measure_strip(const WeightedFit *fit, Pixel *pixel, intp first, intp count,
                          Strip *strip, vec *residuals, vec *curvatures, vec *squares) {
    const Variance noise = fit->noise;
    double *measures = pixel->measures;
    vec model[STRIP], deviance = {0};
    open_strip(fit, pixel, first, count, strip);
    const real *values = strip->values, *weights = strip->weights;
    models(fit->rank, count, fit->profiles + first * fit->rank, pixel->loadings, model);
    residual_strip(noise, count, values, weights, model, 2 / 3., residuals, curvatures, squares,
                   measures);
    if (fit->exact_deviance) {
        for (intp v = 0; v < count; v++) {
            deviance += load(weights + v * LANES, LANES)
                        * deviance_of(noise, load(values + v * LANES, LANES), model[v]);
        }
        measures[DEVIANCE] += sum(deviance);
    }
    for (; pixel->clipped_count; pixel->clipped_count--, pixel->clipped++, pixel->bounds++) {
        const intp column = *pixel->clipped - pixel->origin, offset = column - first * LANES;
        if (offset >= count * LANES) {
            break;
        }
        double terms[3];
        censored(fit, column, pixel->loadings, *pixel->bounds, terms);
        residuals[offset / LANES][offset % LANES] = terms[0];
        curvatures[offset / LANES][offset % LANES] = terms[1];
        measures[DEVIANCE] -= 2 * log(terms[2]);
    }
}

/* `scratch` takes a strip of each pixel's weighted residuals and curvatures, and the products of
 * its loadings. */
NOINLINE void measure_batch(const WeightedFit *fit, Pixel *batch, intp pixels, Strip *strip,
                            vec *column_sums, vec *scratch) {
    const intp rank = fit->rank, pairs = rank * (rank + 1) / 2, sum_count = rank + pairs;
    vec *residuals = scratch, *curvatures = residuals + BATCH * LINE;
    vec *residual_sums = column_sums + fit->vectors,
        *curvature_sums = residual_sums + rank * fit->vectors;
    real *factors = (real *)(curvatures + BATCH * LINE);
    for (intp b = 0; b < pixels; b++) {
        for (intp r = 0, p = rank; r < rank; r++) {
            const double *loadings = batch[b].loadings;
            factors[b * sum_count + r] = loadings[r];
            for (intp s = r; s < rank; s++) {
                factors[b * sum_count + p++] = loadings[r] * loadings[s];
            }
        }
    }
    EACH_STRIP (fit) {
        for (intp b = 0; b < pixels; b++) {
            measure_strip(fit, batch + b, first, count, strip, residuals + b * LINE,
                          curvatures + b * LINE, column_sums + first);
        }
        add_batch(rank, count, pixels, residuals, factors, sum_count, residual_sums + first * rank);
        add_batch(pairs, count, pixels, curvatures, factors + rank, sum_count,
                  curvature_sums + first * pairs);
    }
    for (intp b = 0; b < pixels && !fit->exact_deviance; b++) {
        batch[b].measures[DEVIANCE] += batch[b].measures[SQUARES];
    }
}

#include "_short_rows.h"

EXPORT intp NAMED(lanes)(void) { return LANES; }

/* How many values `weighted` needs as scratch. */
EXPORT intp NAMED(scratch_size)(intp rank) {
    return BATCH * LANES * (2 * LINE + rank + rank * (rank + 1) / 2);
}

/* A pixel has float `weights`, or a byte that is 1 for each `observed` value, or neither.
 * `profiles` and `projection` are (vector, component, lane). `column_sums` has (vector, lane) of
 * squares, then (vector, component, lane) of residuals and (vector, pair, lane) of curvatures,
 * which are added to. These and `scratch` are aligned. `settings` are the slope, the floor, Huber's
 * cutoff or zero, and the two tolerances. `options` are `nonnegative`, `max_steps` and
 * `exact_deviance`.
 */
KERNEL NAMED(weighted)(const real *values, const real *weights, const uint8_t *observed,
                       intp pixels, intp width, intp rank, const vec *profiles,
                       const vec *projection, const double *settings, const intp *options,
                       intp clipped_count, const intp *clipped, const double *bounds,
                       double *loadings, double *measures, vec *column_sums, vec *scratch) {
    const unsigned state = flush_subnormals();
    const intp vectors = (width + LANES - 1) / LANES, sum_count = rank + rank * (rank + 1) / 2;
    const intp longest = imin(STRIP, STRIP_BYTES / (rank * BYTES));
    const intp strips = (vectors + longest - 1) / longest;
    const WeightedFit fit = {rank,
                             width,
                             (vectors + strips - 1) / strips,
                             vectors,
                             options[0],
                             options[1],
                             options[2],
                             profiles,
                             projection,
                             {settings[0], settings[1], settings[2]},
                             settings[3],
                             settings[4]};
    _Alignas(vec) Strip strip;
    for (intp j = 0; j < STRIP * LANES; j++) {
        strip.ones[j] = 1;
    }
    const Rows rows = {values, weights, observed, loadings, measures};
    const int is_short = width <= SHORT_WIDTH && rank <= SHORT_RANK && !fit.noise.cutoff;
    intp plain[GROUPS * LANES], plain_count = 0;
    for (intp pixel = 0, listed = 0; pixel < pixels;) {
        Pixel batch[BATCH];
        intp count = 0;
        for (; count < BATCH && pixel < pixels; pixel++) {
            const intp origin = pixel * width, first = listed;
            while (listed < clipped_count && clipped[listed] < origin + width) {
                listed++;
            }
            if (is_short && listed == first) {
                plain[plain_count++] = pixel;
                if (plain_count == GROUPS * LANES) {
                    fit_short_rows(&fit, rows, plain, plain_count, column_sums, scratch);
                    plain_count = 0;
                }
                continue;
            }
            batch[count] = (Pixel){values + origin,
                                   weights ? weights + origin : NULL,
                                   observed ? observed + origin : NULL,
                                   clipped + first,
                                   bounds + first,
                                   listed - first,
                                   origin,
                                   loadings + pixel * rank,
                                   measures + pixel * MEASURES,
                                   scratch + count * sum_count};
            count++;
        }
        if (projection) {
            project_batch(&fit, batch, count, &strip);
        }
        solve_batch(&fit, batch, count, &strip);
        measure_batch(&fit, batch, count, &strip, column_sums, scratch);
    }
    fit_short_rows(&fit, rows, plain, plain_count, column_sums, scratch);
    restore_subnormals(state);
}
