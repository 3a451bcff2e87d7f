/* The two inner problems of a shifted model. kernels/shifted/ has their numpy forms. */
enum { MOST_SHIFTED = 16, LEVELS = 128 };

/* Solve a banded system for the `free` unknowns by LDL', with the others at zero. Line j of `band`
 * has the matrix from its diagonal down. `work` has as many lines, each 4 LANES longer, and `x`
 * room for `width` more numbers. A pivot that rounding has used up holds its unknown at zero too. */
LOOP band_solve(const real *band, size count, size width, const real *free, real *work, real *x) {
    const size stride = width + 4 * LANES;
    for (size at = 0; at < count; at++) {
        real *line = work + at * stride, shares[width];
        const real *above[width];
        size found = 0, reach[width];
        if (!free[at]) {
            memset(line, 0, stride * sizeof(real));
            continue;
        }
        memcpy(line, band + at * width, width * sizeof(real));
        memset(line + width, 0, 4 * LANES * sizeof(real));
        real side = x[at];
        for (size i = 1; i < width && i <= at; i++) {
            const real *earlier = line - i * stride, share = earlier[i] * earlier[0];
            shares[found] = share, above[found] = earlier + i, reach[found] = width - i;
            side -= share * x[at - i], found += share != 0;
        }
        for (size k = 0; k < width; k += 4 * LANES) {
#define LOAD(n) vec v##n = load(line + k + n * LANES, LANES);
#define TAKE(n) v##n -= shares[i] * load(above[i] + k + n * LANES, LANES);
#define KEEP(n) store(line + k + n * LANES, v##n, LANES);
            while (found && reach[found - 1] <= k) found--;
            EACH_OF_4(LOAD)
            for (size i = found - 1; i >= 0; i--) { EACH_OF_4(TAKE) }
            EACH_OF_4(KEEP)
#undef LOAD
#undef TAKE
#undef KEEP
        }
        x[at] = side, line[0] = line[0] > 0 ? 1 / line[0] : 0;
    }
    for (size at = count - 1; at >= 0; at--) {
        const real *line = work + at * stride;
        vec known = {0};
        if (line[0]) ALONG(1, width, known += load(line + j, n) * load(x + at + j, n););
        x[at] = line[0] ? (x[at] - sum(known)) * line[0] : 0;
    }
}

typedef struct {
    const real *gram, *sides;
    const size *positions;
    size rank, count, choices, stride, levels, nonnegative, index[MOST_SHIFTED];
    real lower[MOST_SHIFTED][MOST_SHIFTED], z[MOST_SHIFTED][LEVELS];
    real score[MOST_SHIFTED + 1][LEVELS], best[LEVELS], *shifts;
} Search;

/* The `used` shifted profiles beat a level's best, unless one of their weights is negative. */
INLINE void take_if_allowed(Search *s, size used, size level) {
    real weights[MOST_SHIFTED], *shifts = s->shifts + level * s->rank;
    for (size i = used - 1; s->nonnegative && i >= 0; i--) {
        real rest = s->z[i][level];
        for (size k = i + 1; k < used; k++) rest -= s->lower[k][i] * weights[k];
        if ((weights[i] = rest * s->lower[i][i]) < 0) return;
    }
    s->best[level] = s->score[used][level];
    memset(shifts, 0, s->rank * sizeof(real));
    for (size i = 0; i < used; i++)
        shifts[s->index[i] / s->count] = s->index[i] % s->count - s->count / 2;
}

/* Each further profile adds one line to a Cholesky factor, whose diagonal holds the inverses. */
static TARGET void extend(Search *s, size component, size used) {
    if (s->nonnegative && component + 1 < s->rank) extend(s, component + 1, used);
    real *line = s->lower[used], *restrict z = s->z[used], *restrict score = s->score[used + 1];
    for (size choice = 0; choice < s->choices; choice++) {
        const size at = s->index[used] = component * s->count + s->positions[choice];
        const real *gram = s->gram + at * s->rank * s->count, *side = s->sides + at * s->stride;
        real pivot = gram[at];
        for (size i = 0; i < used; i++) {
            real rest = gram[s->index[i]];
            for (size k = 0; k < i; k++) rest -= line[k] * s->lower[i][k];
            line[i] = rest * s->lower[i][i], pivot -= line[i] * line[i];
        }
        line[used] = pivot > 1e-11 * gram[at] && pivot > 0 ? 1 / sqrt(pivot) : 0;
        mask higher = {0};
        ALONG(0, s->levels, {
            vec rest = load(side + j, n);
            for (size i = 0; i < used; i++) rest -= line[i] * load(s->z[i] + j, LANES);
            rest *= line[used];
            const vec total = load(s->score[used] + j, LANES) + rest * rest;
            store(z + j, rest, LANES), store(score + j, total, LANES);
            higher |= (mask)(total > load(s->best + j, LANES));
        });
        const int last = component + 1 == s->rank;
        for (size level = 0; (last || s->nonnegative) && any(higher) && level < s->levels; level++)
            if (score[level] > s->best[level]) take_if_allowed(s, used + 1, level);
        if (!last) extend(s, component + 1, used + 1);
    }
}

/* Each level's best combination of whole shifts. `sides` has a line of `stride` for each. */
LOOP best_shifts(const real *gram, const real *sides, size rank, size count, const size *positions,
                 size choices, size stride, size first, size end, size nonnegative, real *shifts) {
    for (size at = first; at < end; at += LEVELS) {
        Search s = {gram, sides + at, positions, rank, count, choices, stride,
                    least(LEVELS, end - at), nonnegative};
        s.shifts = shifts + at * rank;
        extend(&s, 0, 0);
    }
}
