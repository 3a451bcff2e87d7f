/* The block principal pivoting of constraints/nnls.py, with a row in each lane of a vector. */
enum { MOST_UNKNOWNS = 32, FULL_EXCHANGES = 3 };

typedef vec Matrix[MOST_UNKNOWNS][MOST_UNKNOWNS];

/* Solve for the free unknowns by LDL'. A zero in place of a pivot's inverse holds one at zero. */
INLINE void solve_free(size rank, Matrix gram, const vec *side, const mask *free, vec *x) {
    Matrix lower;
    vec inverse[MOST_UNKNOWNS];
    for (size i = 0; i < rank; i++) x[i] = side[i];
    for (size j = 0; j < rank; j++) {
        /* Column j, two rows at a time, which keeps two chains of products in flight. */
        vec line[MOST_UNKNOWNS], pivot = gram[j][j];
        for (size k = 0; k < j; k++)
            line[k] = lower[j][k] * inverse[k], pivot -= line[k] * lower[j][k];
        inverse[j] = choose(free[j] & ~(mask)(pivot <= 0), 1 / pivot, all(0));
        const vec y = x[j] * inverse[j];
        for (size i = j + 1; i < rank; i += 2) {
            const size next = least(i + 1, rank - 1);
            vec a = gram[i][j], b = gram[next][j];
            for (size k = 0; k < j; k++) a -= lower[i][k] * line[k], b -= lower[next][k] * line[k];
            const vec first = x[i] - a * y, second = x[next] - b * y;
            lower[i][j] = a, lower[next][j] = b, x[i] = first, x[next] = second;
        }
    }
    for (size j = rank - 1; j >= 0; j--) {
        const vec found = x[j] *= inverse[j];
        for (size i = 0; i < j; i++) x[i] -= lower[j][i] * found;
    }
}

INLINE void pivot(size rank, Matrix gram, const vec *side, mask *free, vec *x) {
    vec slack = {0};
    for (size i = 0; i < rank; i++)
        slack = choose((mask)(magnitude(side[i]) > slack), magnitude(side[i]), slack);
    slack *= -1e-13;
    vec fewest = all(rank + 1), patience = all(FULL_EXCHANGES);
    for (size attempt = 0; attempt < 20 * rank + 20; attempt++) {
        mask wrong[MOST_UNKNOWNS], earlier = {0};
        vec errors = {0};
        solve_free(rank, gram, side, free, x);
        for (size i = 0; i < rank; i++) {
            vec slope = -side[i], odd = {0};
            for (size j = 0; j + 1 < rank; j += 2)
                slope += gram[i][j] * x[j], odd += gram[i][j + 1] * x[j + 1];
            if (rank % 2) slope += gram[i][rank - 1] * x[rank - 1];
            wrong[i] = (mask)(choose(free[i], x[i], slope + odd) < slack);
            errors += choose(wrong[i], all(1), all(0));
        }
        if (!any((mask)(errors > 0))) return;
        const mask better = (mask)(errors < fewest);
        patience = choose(better, all(FULL_EXCHANGES), patience - 1);
        fewest = choose(better, errors, fewest);
        for (size i = 0; i < rank; i++) {
            free[i] ^= wrong[i] & ~(earlier & (mask)(patience < 0));
            earlier |= wrong[i];
        }
    }
}

INLINE void nnls_rows(size rank, const real *grams, size each, const real *rhs, const real *start,
                      size rows, real *out) {
    Matrix gram;
    vec scale[MOST_UNKNOWNS], side[MOST_UNKNOWNS], x[MOST_UNKNOWNS];
    mask free[MOST_UNKNOWNS];
    for (size first = 0; first < rows; first += LANES) {
        size at[LANES];
        for (int lane = 0; lane < LANES; lane++) at[lane] = least(first + lane, rows - 1) * rank;
#define GATHER(to, expression) \
    { vec v = {0}; for (int lane = 0; lane < LANES; lane++) v[lane] = expression; to = v; }
        for (size i = 0; i < rank && (each || !first); i++) {
            GATHER(scale[i], 1 / __builtin_sqrt(grams[(each * at[lane] + i) * rank + i]))
            for (size j = 0; j <= i; j++) {
                GATHER(gram[i][j], grams[(each * at[lane] + i) * rank + j])
                gram[j][i] = gram[i][j] = gram[i][j] * scale[i] * scale[j];
            }
        }
        for (size i = 0; i < rank; i++) {
            vec guess = all(1);
            if (start) GATHER(guess, start[at[lane] + i])
            GATHER(side[i], rhs[at[lane] + i])
            side[i] *= scale[i], free[i] = (mask)(guess > 0);
        }
        pivot(rank, gram, side, free, x);
        for (size i = 0; i < rank; i++) {
            const vec found = choose((mask)(x[i] <= 0), all(0), x[i] * scale[i]);
            for (int lane = 0; lane < LANES; lane++) out[at[lane] + i] = found[lane];
        }
    }
}

/* `each` is 1 if every row has a Gram matrix of its own. Small ranks get unrolled code. */
LOOP nnls(const real *grams, size each, const real *rhs, const real *start, size rows, size rank,
          real *out) {
#define OF_RANK(less) \
    if (rank == less + 2) nnls_rows(less + 2, grams, each, rhs, start, rows, out); else
    EACH_OF_4(OF_RANK) nnls_rows(rank, grams, each, rhs, start, rows, out);
}
