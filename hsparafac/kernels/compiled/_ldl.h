/* Small symmetric systems, with one in each lane of a vector. */
#pragma once

enum { MAX_UNKNOWNS = 32, FULL_EXCHANGES = 3 };

typedef vec Matrix[MAX_UNKNOWNS][MAX_UNKNOWNS];

/* Solve for the free unknowns by LDL'. A zero in place of a pivot's inverse holds one at zero. */
INLINE void solve_free(intp rank, Matrix gram, const vec *scaled_rhs, const mask *free, vec *x) {
    Matrix lower;
    vec inverse[MAX_UNKNOWNS];
    for (intp i = 0; i < rank; i++) {
        x[i] = scaled_rhs[i];
    }
    for (intp j = 0; j < rank; j++) {
        /* Column j, two rows at a time, which keeps two chains of products in flight. */
        vec line[MAX_UNKNOWNS], pivot = gram[j][j];
        for (intp k = 0; k < j; k++) {
            line[k] = lower[j][k] * inverse[k];
            pivot -= line[k] * lower[j][k];
        }
        inverse[j] = blend(free[j] & ~(mask)(pivot <= 0), 1 / pivot, splat(0));
        const vec y = x[j] * inverse[j];
        for (intp i = j + 1; i < rank; i += 2) {
            const intp next = imin(i + 1, rank - 1);
            vec a = gram[i][j], b = gram[next][j];
            for (intp k = 0; k < j; k++) {
                a -= lower[i][k] * line[k];
                b -= lower[next][k] * line[k];
            }
            const vec first = x[i] - a * y, second = x[next] - b * y;
            lower[i][j] = a;
            lower[next][j] = b;
            x[i] = first;
            x[next] = second;
        }
    }
    for (intp j = rank - 1; j >= 0; j--) {
        const vec solution = x[j] *= inverse[j];
        for (intp i = 0; i < j; i++) {
            x[i] -= lower[j][i] * solution;
        }
    }
}
