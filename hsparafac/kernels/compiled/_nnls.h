/* The block principal pivoting of constraints/nnls.py, with a row in each lane of a vector. */
#include "_ldl.h"

INLINE void pivot(intp rank, Matrix gram, const vec *scaled_rhs, mask *free, vec *x) {
    vec slack = {0};
    for (intp i = 0; i < rank; i++) {
        slack = blend((mask)(vec_abs(scaled_rhs[i]) > slack), vec_abs(scaled_rhs[i]), slack);
    }
    slack *= -1e-13;
    vec fewest = splat(rank + 1), patience = splat(FULL_EXCHANGES);
    for (intp attempt = 0; attempt < 20 * rank + 20; attempt++) {
        mask infeasible[MAX_UNKNOWNS], earlier = {0};
        vec infeasible_count = {0};
        solve_free(rank, gram, scaled_rhs, free, x);
        for (intp i = 0; i < rank; i++) {
            vec gradient = -scaled_rhs[i], odd = {0};
            for (intp j = 0; j + 1 < rank; j += 2) {
                gradient += gram[i][j] * x[j];
                odd += gram[i][j + 1] * x[j + 1];
            }
            if (rank % 2) {
                gradient += gram[i][rank - 1] * x[rank - 1];
            }
            infeasible[i] = (mask)(blend(free[i], x[i], gradient + odd) < slack);
            infeasible_count += blend(infeasible[i], splat(1), splat(0));
        }
        if (!any((mask)(infeasible_count > 0))) {
            return;
        }
        const mask better = (mask)(infeasible_count < fewest);
        patience = blend(better, splat(FULL_EXCHANGES), patience - 1);
        fewest = blend(better, infeasible_count, fewest);
        for (intp i = 0; i < rank; i++) {
            free[i] ^= infeasible[i] & ~(earlier & (mask)(patience < 0));
            earlier |= infeasible[i];
        }
    }
}

INLINE void nnls_rows(intp rank, const real *grams, intp gram_per_row, const real *rhs,
                      const real *start, intp rows, real *out) {
    Matrix gram;
    vec scale[MAX_UNKNOWNS], scaled_rhs[MAX_UNKNOWNS], x[MAX_UNKNOWNS];
    mask free[MAX_UNKNOWNS];
    for (intp first = 0; first < rows; first += LANES) {
        intp offsets[LANES];
        for (int lane = 0; lane < LANES; lane++) {
            offsets[lane] = imin(first + lane, rows - 1) * rank;
        }
#define GATHER(to, expression) \
    { \
        vec v = {0}; \
        for (int lane = 0; lane < LANES; lane++) \
            v[lane] = expression; \
        to = v; \
    }
        for (intp i = 0; i < rank && (gram_per_row || !first); i++) {
            GATHER(scale[i],
                   1 / __builtin_sqrt(grams[(gram_per_row * offsets[lane] + i) * rank + i]))
            for (intp j = 0; j <= i; j++) {
                GATHER(gram[i][j], grams[(gram_per_row * offsets[lane] + i) * rank + j])
                gram[j][i] = gram[i][j] = gram[i][j] * scale[i] * scale[j];
            }
        }
        for (intp i = 0; i < rank; i++) {
            vec guess = splat(1);
            if (start) {
                GATHER(guess, start[offsets[lane] + i])
            }
            GATHER(scaled_rhs[i], rhs[offsets[lane] + i])
            scaled_rhs[i] *= scale[i], free[i] = (mask)(guess > 0);
        }
        pivot(rank, gram, scaled_rhs, free, x);
        for (intp i = 0; i < rank; i++) {
            const vec solution = blend((mask)(x[i] <= 0), splat(0), x[i] * scale[i]);
            for (int lane = 0; lane < LANES; lane++) {
                out[offsets[lane] + i] = solution[lane];
            }
        }
    }
}

/* `gram_per_row` is 1 if every row has a Gram matrix of its own. Small ranks get unrolled code. */
KERNEL nnls(const real *grams, intp gram_per_row, const real *rhs, const real *start, intp rows,
            intp rank, real *out) {
#define OF_RANK(k) \
    if (rank == k + 2) \
        nnls_rows(k + 2, grams, gram_per_row, rhs, start, rows, out); \
    else
    EACH_OF_4(OF_RANK)
    nnls_rows(rank, grams, gram_per_row, rhs, start, rows, out);
}
