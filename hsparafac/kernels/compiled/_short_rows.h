/* The fit of _weighted.h for pixels with few values, such as one spectrum each.
 *
 * There, most of such a pixel's time would go into summing across lanes and into its small system
 * of equations. Here each lane has a pixel of its own, so that neither is needed. A lane's result
 * does not depend on the other lanes.
 */

#include "_ldl.h"

/* GROUPS vectors of pixels are solved before they are added to the column sums. Their residuals and
 * curvatures fit in the scratch of a BATCH. */
enum { SHORT_WIDTH = 128, SHORT_RANK = 12, GROUPS = 8 };
enum { SHORT_PAIRS = SHORT_RANK * (SHORT_RANK + 1) / 2 };
_Static_assert(2 * SHORT_WIDTH * GROUPS <= 2 * BATCH * LINE, "the scratch is too small");

/* The arrays of all pixels. */
typedef struct {
    const real *values, *weights;
    const uint8_t *observed;
    double *loadings, *measures;
} Rows;

/* A vector of pixels. `profiles` is (column, component). */
typedef struct {
    vec values[SHORT_WIDTH], weights[SHORT_WIDTH], loadings[SHORT_RANK];
    real profiles[SHORT_WIDTH * SHORT_RANK], projection[SHORT_WIDTH * SHORT_RANK];
} Group;

/* Put a pixel into each lane. Lanes beyond `count` repeat the last one with a weight of zero. */
NOINLINE void open_group(const WeightedFit *fit, Rows rows, const intp *pixels, intp count,
                         Group *restrict group) {
    const intp width = fit->width, rank = fit->rank;
    real *restrict values = (real *)group->values, *restrict weights = (real *)group->weights;
    vec is_used = {0};
    for (intp lane = 0; lane < LANES; lane++) {
        const intp pixel = pixels[imin(lane, count - 1)], origin = pixel * width;
        is_used[lane] = lane < count;
        for (intp c = 0; c < width; c++) {
            values[c * LANES + lane] = rows.values[origin + c];
        }
        for (intp c = 0; c < width && rows.weights; c++) {
            weights[c * LANES + lane] = rows.weights[origin + c];
        }
        for (intp c = 0; c < width && rows.observed; c++) {
            weights[c * LANES + lane] = rows.observed[origin + c];
        }
        for (intp r = 0; r < rank && !fit->projection; r++) {
            group->loadings[r][lane] = rows.loadings[pixel * rank + r];
        }
    }
    for (intp c = 0; c < width; c++) {
        group->weights[c] = rows.weights || rows.observed ? group->weights[c] * is_used : is_used;
    }
}

/* The change that minimises each lane's quadratic and leaves no loading below zero, by the block
 * principal pivoting of _nnls.h. Solving for the change keeps the digits of a small one. */
INLINE void bounded_change(intp rank, Matrix gram, const vec *descent, const vec *loadings,
                           int nonnegative, vec *change) {
    mask free[SHORT_RANK];
    vec fewest = splat(rank + 1), patience = splat(FULL_EXCHANGES), slack[SHORT_RANK];
    for (intp r = 0; r < rank; r++) {
        free[r] = nonnegative ? (mask)(loadings[r] > 0) : ~(mask){0};
        slack[r] = vec_abs(descent[r]);
        for (intp s = 0; s < rank; s++) {
            slack[r] += vec_abs(gram[r][s] * loadings[s]);
        }
        slack[r] *= (real)(sizeof(real) == 4 ? -1e-6 : -1e-13);
    }
    for (intp attempt = 0; attempt < 4 * rank + 8; attempt++) {
        vec to_zero[SHORT_RANK], rhs[SHORT_RANK], infeasible_count = {0};
        mask infeasible[SHORT_RANK], earlier = {0};
        for (intp r = 0; r < rank; r++) {
            to_zero[r] = blend(free[r], splat(0), -loadings[r]);
        }
        for (intp r = 0; r < rank; r++) {
            rhs[r] = descent[r];
            for (intp s = 0; s < rank; s++) {
                rhs[r] -= gram[r][s] * to_zero[s];
            }
        }
        solve_free(rank, gram, rhs, free, change);
        for (intp r = 0; r < rank; r++) {
            vec gradient = -rhs[r];
            for (intp s = 0; s < rank; s++) {
                gradient += gram[r][s] * change[s];
            }
            infeasible[r] = (free[r] & (mask)(loadings[r] + change[r] < 0))
                            | (~free[r] & (mask)(gradient < slack[r]));
            infeasible_count += blend(infeasible[r], splat(1), splat(0));
        }
        for (intp r = 0; r < rank; r++) {
            change[r] += to_zero[r];
        }
        if (!nonnegative || !any((mask)(infeasible_count > 0))) {
            break;
        }
        const mask better = (mask)(infeasible_count < fewest);
        patience = blend(better, splat(FULL_EXCHANGES), patience - 1);
        fewest = blend(better, infeasible_count, fewest);
        for (intp r = 0; r < rank; r++) {
            free[r] ^= infeasible[r] & ~(earlier & (mask)(patience < 0));
            earlier |= infeasible[r];
        }
    }
    for (intp r = 0; r < rank && nonnegative; r++) {
        change[r] = vec_max(change[r], -loadings[r]);
    }
}

/* One column's model, weighted residual and curvature, as in `residual_strip`. */
typedef struct {
    vec model, weight, residual, curvature;
} Terms;

INLINE Terms column_terms(intp rank, Variance noise, const Group *group, intp column,
                          const vec *loadings, real observed_share) {
    vec model = {0};
    for (intp r = 0; r < rank; r++) {
        model += loadings[r] * group->profiles[column * rank + r];
    }
    const vec error = group->values[column] - model;
    const vec inverse = reciprocal(noise.slope * vec_max(model, splat(0)) + noise.floor);
    const vec weight = group->weights[column] * inverse;
    const vec steepness = 1 + observed_share * noise.slope * error * inverse;
    return (Terms){model, weight, weight * error,
                   weight * vec_max(steepness, splat(1 - observed_share))};
}

/* Take a Newton step in the lanes that are `moving`, and return those that still are. */
INLINE mask step_group(intp rank, const WeightedFit *fit, const Group *group, real observed_share,
                       mask moving, vec *loadings) {
    vec descent[SHORT_RANK], pairs[SHORT_PAIRS], change[SHORT_RANK], before[SHORT_RANK];
    vec length = {0}, size = {0};
    Matrix gram;
    for (intp r = 0, p = 0; r < rank; r++) {
        descent[r] = splat(0);
        for (intp s = 0; s <= r; s++) {
            pairs[p++] = splat(0);
        }
    }
    for (intp c = 0; c < fit->width; c++) {
        const Terms terms = column_terms(rank, fit->noise, group, c, loadings, observed_share);
        const real *profile = group->profiles + c * rank;
#pragma GCC unroll 8
        for (intp r = 0; r < rank; r++) {
            const vec weighted = terms.curvature * profile[r];
            descent[r] += terms.residual * profile[r];
#pragma GCC unroll 8
            for (intp s = 0; s <= r; s++) {
                pairs[r * (r + 1) / 2 + s] += weighted * profile[s];
            }
        }
    }
    for (intp r = 0, p = 0; r < rank; r++) {
        for (intp s = 0; s <= r; s++) {
            gram[r][s] = gram[s][r] = pairs[p++];
        }
        const mask has_data = (mask)(gram[r][r] > 0);
        const real damping = sizeof(real) == 4 ? 1 + 2e-6 : 1 + 1e-12;
        gram[r][r] = blend(has_data, gram[r][r] * damping, splat(1));
        descent[r] = blend(has_data, descent[r], splat(0));
        before[r] = blend(has_data, loadings[r], splat(0));
    }
    bounded_change(rank, gram, descent, before, fit->nonnegative, change);
    for (intp r = 0; r < rank; r++) {
        loadings[r] = blend(moving, before[r] + change[r], loadings[r]);
    }
    for (intp r = 0; r < rank; r++) {
        for (intp s = 0; s < rank; s++) {
            length += change[r] * gram[r][s] * change[s];
            size += loadings[r] * gram[r][s] * loadings[s];
        }
    }
    const real tolerance = fit->tolerance, relative = fmin(fit->relative_tolerance, 1e30);
    return moving
           & ((mask)(length >= tolerance) | ((mask)(size > 0) & (mask)(length > relative * size)));
}

/* Solve a group. `residuals` and `curvatures` take its values at a stride of GROUPS, `squares` are
 * added to, and `measures` are its pixels'. */
INLINE void solve_group(intp rank, const WeightedFit *fit, Group *group, vec *residuals,
                        vec *curvatures, vec *squares, vec *measures) {
    vec loadings[SHORT_RANK], square_sum = {0}, total = {0}, deviance = {0};
    for (intp r = 0; r < rank; r++) {
        loadings[r] = fit->projection ? splat(0) : group->loadings[r];
    }
    for (intp c = 0; c < fit->width && fit->projection; c++) {
        for (intp r = 0; r < rank; r++) {
            loadings[r] += group->values[c] * group->projection[c * rank + r];
        }
    }
    mask moving = ~(mask){0};
    for (intp step = 0; step < fit->max_steps && any(moving); step++) {
        moving =
            step_group(rank, fit, group, fit->projection && !step ? 0 : 2 / 3., moving, loadings);
    }
    for (intp c = 0; c < fit->width; c++) {
        const Terms terms = column_terms(rank, fit->noise, group, c, loadings, 2 / 3.);
        const vec value = group->values[c], square = terms.residual * (value - terms.model);
        residuals[c * GROUPS] = terms.residual;
        curvatures[c * GROUPS] = terms.curvature;
        squares[c] += square;
        square_sum += square;
        total += terms.weight * value * value;
        if (fit->exact_deviance) {
            deviance += group->weights[c] * deviance_of(fit->noise, value, terms.model);
        }
    }
    for (intp r = 0; r < rank; r++) {
        group->loadings[r] = loadings[r];
    }
    measures[DEVIANCE] = fit->exact_deviance ? deviance : square_sum;
    measures[SQUARES] = square_sum;
    measures[TOTAL] = total;
}

NOINLINE void solve_group_of_rank(const WeightedFit *fit, Group *group, vec *residuals,
                                  vec *curvatures, vec *squares, vec *measures) {
    switch (fit->rank) {
        FOUR_CASES(1, solve_group, fit, group, residuals, curvatures, squares, measures)
        CASE_OF_RANK(5, solve_group, fit, group, residuals, curvatures, squares, measures)
        CASE_OF_RANK(6, solve_group, fit, group, residuals, curvatures, squares, measures)
    default:
        solve_group(fit->rank, fit, group, residuals, curvatures, squares, measures);
    }
}

/* Add the products of each column's `terms` with `count` factors to `sums`, which is (vector,
 * factor, lane). */
INLINE void add_products(intp width, const vec *terms, const vec (*factors)[GROUPS], intp count,
                         vec *sums) {
    for (intp c = 0; c < width; c++) {
        for (intp p = 0; p < count; p++) {
            vec products = {0};
            for (intp g = 0; g < GROUPS; g++) {
                products += terms[c * GROUPS + g] * factors[p][g];
            }
            ((real *)(sums + c / LANES * count + p))[c % LANES] += sum(products);
        }
    }
}

/* Fit up to GROUPS * LANES of the `rows`, whose indices are `pixels`. */
NOINLINE void fit_short_rows(const WeightedFit *fit, Rows rows, const intp *pixels, intp count,
                             vec *column_sums, vec *scratch) {
    const intp width = fit->width, rank = fit->rank, pairs = rank * (rank + 1) / 2;
    if (!count) {
        return;
    }
    vec *residuals = scratch, *curvatures = scratch + width * GROUPS;
    vec factors[SHORT_RANK + SHORT_PAIRS][GROUPS], squares[SHORT_WIDTH], measures[MEASURES];
    Group group;
    if (count < GROUPS * LANES) {
        memset(scratch, 0, 2 * width * GROUPS * sizeof(vec));
        memset(factors, 0, sizeof(factors));
    }
    for (intp c = 0; c < width; c++) {
        squares[c] = splat(0);
        for (intp r = 0; r < rank; r++) {
            group.profiles[c * rank + r] = profile_at(fit, c, r);
            if (fit->projection) {
                group.projection[c * rank + r] = fit->projection[c / LANES * rank + r][c % LANES];
            }
        }
    }
    for (intp g = 0; g * LANES < count; g++, pixels += LANES) {
        const intp used = imin(LANES, count - g * LANES);
        open_group(fit, rows, pixels, used, &group);
        solve_group_of_rank(fit, &group, residuals + g, curvatures + g, squares, measures);
        for (intp r = 0, p = rank; r < rank; r++) {
            factors[r][g] = group.loadings[r];
            for (intp s = r; s < rank; s++) {
                factors[p++][g] = group.loadings[r] * group.loadings[s];
            }
        }
        for (intp lane = 0; lane < used; lane++) {
            for (intp r = 0; r < rank; r++) {
                rows.loadings[pixels[lane] * rank + r] = group.loadings[r][lane];
            }
            for (intp m = DEVIANCE; m <= TOTAL; m++) {
                rows.measures[pixels[lane] * MEASURES + m] = measures[m][lane];
            }
        }
    }
    for (intp c = 0; c < width; c++) {
        ((real *)column_sums)[c] += sum(squares[c]);
    }
    vec *residual_sums = column_sums + fit->vectors;
    add_products(width, residuals, factors, rank, residual_sums);
    add_products(width, curvatures, factors + rank, pairs, residual_sums + rank * fit->vectors);
}
