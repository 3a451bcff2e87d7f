/* The rows' step of a Poisson fit. poisson/rows.py has the method and its numpy form. */
enum { MOST_RANK = 32, MOST_STEPS = 60 };

/* The natural logarithm of positive, normal numbers, from the series of atanh. */
INLINE vec logarithm(vec x) {
    const int places = sizeof(real) == 4 ? 23 : 52, terms = sizeof(real) == 4 ? 5 : 10;
    const mask exponent = ((mask)x - (mask)all(0.70710678118654752)) >> places;
    const vec near = (vec)((mask)x - (exponent << places)), z = (near - 1) / (near + 1);
    vec series = {0};
    for (int k = terms - 1; k >= 0; k--) series = series * (z * z) + (real)(2.0 / (2 * k + 1));
    return series * z + __builtin_convertvector(exponent, vec) * (real)0.69314718055994531;
}

/* One row's counts and their columns' loadings, as `vectors` groups of rank + 2 vectors:
 * the counts, the model, and a vector for each component. */
typedef struct { vec *groups; size vectors; real floor; } Row;

INLINE vec modelled(size rank, const vec *group, const vec *a, real floor) {
    vec m = all(floor);
    for (size r = 0; r < rank; r++) m += a[r] * group[2 + r];
    return m;
}

INLINE void derivatives(size rank, Row row, const double *at, int convex, double *pull,
                        double (*curve)[MOST_RANK]) {
    vec a[MOST_RANK], pulls[MOST_RANK], pairs[MOST_RANK * (MOST_RANK + 1) / 2];
    for (size r = 0; r < rank; r++) a[r] = all(at[r]), pulls[r] = all(0);
    for (size p = 0; p < rank * (rank + 1) / 2; p++) pairs[p] = all(0);
    for (size v = 0; v < row.vectors; v++) {
        vec *group = row.groups + v * (rank + 2), share[MOST_RANK];
        const vec inverse = group[1] = 1 / modelled(rank, group, a, row.floor), y = group[0];
        const vec weight = convex ? choose((mask)(y > 0), y, all(0)) : y;
        for (size r = 0, p = 0; r < rank; r++) {
            share[r] = group[2 + r] * inverse, pulls[r] += y * share[r];
            for (size s = 0; s <= r; s++) pairs[p++] += weight * share[r] * share[s];
        }
    }
    for (size r = 0, p = 0; r < rank; r++) {
        pull[r] = sum(pulls[r]);
        for (size s = 0; s <= r; s++) curve[r][s] = curve[s][r] = sum(pairs[p++]);
    }
}

/* The change that minimises a quadratic and leaves no loading below zero, by pivoting.
 * Returns 0 if the quadratic has no minimum. */
INLINE int newton_step(size rank, double (*curve)[MOST_RANK], const double *slope, const double *a,
                       const uint8_t *held, double *change) {
    int free[MOST_RANK];
    double lower[MOST_RANK][MOST_RANK], inverse[MOST_RANK];
    for (size r = 0; r < rank; r++) free[r] = !held[r] && (a[r] > 0 || slope[r] < 0);
    for (size attempt = 0; attempt < 10 * rank; attempt++) {
        double x[MOST_RANK];
        size places[MOST_RANK], count = 0; /* of many components, most are at zero: leave them out */
        for (size r = 0; r < rank; r++) {
            change[r] = free[r] || held[r] ? 0 : -a[r];
            places[count] = r, count += rank <= 5 || free[r];
        }
        for (size i = 0; i < count; i++) {
            const double *row = curve[places[i]];
            x[i] = -slope[places[i]];
            for (size j = 0; j < rank; j++) x[i] -= row[j] * change[j];
            for (size j = 0; j <= i; j++) {
                double value = row[places[j]];
                for (size k = 0; k < j; k++) value -= lower[i][k] * lower[j][k] * inverse[k];
                lower[i][j] = value;
                if (j < i) x[i] -= value * inverse[j] * x[j];
            }
            if (free[places[i]] && !(lower[i][i] > 0)) return 0;
            inverse[i] = free[places[i]] ? 1 / lower[i][i] : 0;
        }
        for (size j = count - 1; j >= 0; j--) {
            change[places[j]] += x[j] *= inverse[j];
            for (size i = 0; i < j; i++) x[i] -= lower[j][i] * x[j];
        }
        int wrong = 0;
        for (size i = 0; i < rank && !(wrong && attempt > 2); i++) {
            double left = slope[i];
            for (size j = 0; j < rank; j++) left += curve[i][j] * change[j];
            if (!held[i] && (free[i] ? a[i] + change[i] < 0 : left < 0)) free[i] ^= wrong = 1;
        }
        if (!wrong) break;
    }
    for (size r = 0; r < rank; r++) change[r] = a[r] + change[r] < 0 ? -a[r] : change[r];
    return 1;
}

/* The largest share by which a change lowers the model of a count. */
INLINE real steepest_fall(size rank, Row row, const double *change) {
    vec d[MOST_RANK], most = {0};
    for (size r = 0; r < rank; r++) d[r] = all(-change[r]);
    for (size v = 0; v < row.vectors; v++) {
        const vec *group = row.groups + v * (rank + 2), fall = modelled(rank, group, d, 0) * group[1];
        most = choose((mask)(fall > most), fall, most);
    }
    real found = 0;
    for (int lane = 0; lane < LANES; lane++) found = most[lane] > found ? most[lane] : found;
    return found;
}

INLINE void settle(size rank, Row row, const double *seen, const uint8_t *held, double *a) {
    double slope[MOST_RANK], curve[MOST_RANK][MOST_RANK], change[MOST_RANK];
    for (int step = 0, convex = 0; step < MOST_STEPS; step++) {
        derivatives(rank, row, a, convex, slope, curve);
        for (size r = 0; r < rank; r++) {
            slope[r] = seen[r] - slope[r];
            curve[r][r] += 1e-5 * curve[r][r] + 1e-14 * seen[r] * seen[r];
        }
        if (!newton_step(rank, curve, slope, a, held, change)) {
            if (convex++) return;
            continue;
        }
        double gain = 0;
        for (size r = 0; r < rank; r++) gain -= slope[r] * change[r];
        const real fall = gain < 1e-3 && step ? 0 : steepest_fall(rank, row, change);
        const double length = fall > 0.6 ? 0.6 / fall : 1;
        for (size r = 0; r < rank; r++) a[r] += length * change[r];
        if (gain < 1e-3 && fall < 0.1) return;
    }
}

INLINE void poisson_rows(size rank, size rows, const size *ends, const int32_t *columns,
                         const real *counts, const real *lines, const double *totals,
                         const double *settings, const uint8_t *pinned, const double *weights,
                         double *loadings, double *halves, double *pulls, vec *scratch) {
    const real background = settings[0], floor = background + settings[1];
    for (size at = 0; at < rows; at++) {
        const size first = at ? ends[at - 1] : 0, end = ends[at];
        double seen[MOST_RANK], *a = loadings + at * rank, photons = 0, half = 0;
        uint8_t held[MOST_RANK];
        size n = 0, known = 0;
        for (size r = 0; r < rank; r++) seen[r] = totals[r];
#define SLOT(n) ((real *)(scratch + (n) / LANES * (rank + 2)) + (n) % LANES)
        for (size j = first; j < end; j++) {
            const real *line = lines + (size)columns[j] * rank, y = counts[j];
            if (y != y) {
                for (size r = 0; r < rank; r++) seen[r] -= line[r];
                continue;
            }
            real *slot = SLOT((uint64_t)n);
            *slot = y, photons += y > background ? y - background : 0, n++;
            for (size r = 0; r < rank; r++) slot[(2 + r) * LANES] = line[r];
        }
        for (; n % LANES; n++)
            for (size r = 0; r < rank + 2; r++) SLOT(n)[r * LANES] = 0;
        for (size r = 0; r < rank; r++) {
            const int given = pinned && pinned[at * rank + r];
            held[r] = given || !(seen[r] > 1e-9 * totals[r]) || !photons;
            if (held[r] && !given) a[r] = 0;
            known += !held[r] && a[r] > 0;
        }
        for (size r = 0; r < rank && !known; r++)
            if (!held[r]) a[r] = photons / (rank * seen[r]);
        const Row row = {scratch, n / LANES, floor};
        if (photons) settle(rank, row, seen, held, a);
        vec wide[MOST_RANK];
        double weighted[MOST_RANK];
        for (size r = 0; r < rank; r++) {
            wide[r] = all(a[r]), half += (real)a[r] * seen[r];
            weighted[r] = a[r] * (weights ? weights[at] : 1);
        }
        for (size v = 0; v < row.vectors;) {
            vec logs = {0};
            for (const size stop = least(v + STRIP, row.vectors); v < stop; v++) {
                vec *group = scratch + v * (rank + 2);
                const vec inverse = 1 / modelled(rank, group, wide, floor), y = group[0];
                logs += y * logarithm(choose((mask)(y > floor), y, all(floor)) * inverse);
                group[1] = y * inverse;
            }
            half += sum(logs);
        }
        halves[at] = half - photons, n = 0;
        for (size j = first; pulls && j < end; j++) {
            double *restrict out = pulls + (size)columns[j] * rank, ratio = 1;
            if (counts[j] == counts[j]) ratio = SLOT((uint64_t)n)[LANES], n++;
            for (size r = 0; r < rank; r++) out[r] += ratio * weighted[r];
        }
    }
}

/* `scratch` has room for the longest row and its alignment. Small ranks get unrolled code. */
LOOP NAMED(poisson)(size rank, size rows, const size *ends, const int32_t *columns,
                    const real *counts, const real *lines, const double *totals,
                    const double *settings, const uint8_t *pinned, const double *weights,
                    double *loadings, double *halves, double *pulls, char *scratch) {
    vec *aligned = (vec *)(scratch + -(uintptr_t)scratch % BYTES);
#define ROWS(rank) poisson_rows(rank, rows, ends, columns, counts, lines, totals, settings, \
                                pinned, weights, loadings, halves, pulls, aligned)
#define OF_SMALL_RANK(less) if (rank == less + 2) ROWS(less + 2); else
    EACH_OF_4(OF_SMALL_RANK) ROWS(rank);
}

/* List the values that are not zero. The outputs have room for all, and for one vector more. */
LOOP NAMED(nonzero)(const real *values, size rows, size width, size *ends, int32_t *columns,
                    real *counts) {
    size n = 0;
    for (size row = 0; row < rows; row++, values += width) {
        for (size first = 0; first < width; first += LANES) {
            const size end = least(first + LANES, width);
            if (end - first == LANES && !any((mask)(load(values + first, LANES) != 0))) continue;
            for (size j = first; j < end; j++)
                columns[n] = j, counts[n] = values[j], n += values[j] != 0;
        }
        ends[row] = n;
    }
}
