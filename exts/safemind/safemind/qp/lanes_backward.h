// The equations of warp_backward.py, for problems with no slack and well separated active rows.

int member[8][MOST_ROWS + N + 1], size[8], slots = 0;
EACH(l, 8) {
    int found = 0;
    EACH(i, m + N) member[l][found] = i, found += ROW(multipliers, double, l)[i] != 0;
    if (*ROW(status, long long, l) != OPTIMAL || found > SLOTS) good[l] = 0, found = 0;
    size[l] = found, slots = found > slots ? found : slots;
}
V raw[SLOTS][N], rows[SLOTS][N], scale[SLOTS], lam[SLOTS], give[SLOTS], g[N], adjoint[N];
EACH(k, slots) {
    EACH(j, N) raw[k][j] = 0;
    lam[k] = 0, give[k] = -1;
}
EACH(l, 8) EACH(k, size[l]) {
    const int i = member[l][k];
    lam[k][l] = ROW(multipliers, double, l)[i];
    if (i >= m) {
        raw[k][i - m][l] = 1;
        continue;
    }
    give[k][l] = *(real*)((char*)ROW(softness, real, l) + (size_t)i * softness.strides[1]);
    const char* a = (char*)ROW(A, real, l) + (size_t)i * A.strides[1];
    EACH(j, N) raw[k][j][l] = *(real*)(a + (size_t)j * A.strides[2]);
}
EACH(j, N) adjoint[j] = g[j] = load(d_u, j);
whiten(adjoint);

// The Gram matrix is U diag(1 / reciprocal) Uᵀ. An empty slot has a zero row and a unit pivot.
V U[SLOTS][SLOTS], reciprocal[SLOTS], q[SLOTS];
EACH(k, slots) {
    V row[N], partial[SLOTS];
    fetch(A, k, slots);
    EACH(j, N) row[j] = raw[k][j];
    scale[k] = normalise(row);
    V pivot = 1 + (give[k] < 0 ? V{} : COMPLIANCE + give[k] * scale[k] * scale[k]), right = dot(row, adjoint);
    EACH(i, k) {
        V value = dot(rows[i], row);
        EACH(j, i) value -= U[i][j] * partial[j];
        partial[i] = value, U[k][i] = value * reciprocal[i];
        pivot -= U[k][i] * value, right -= U[k][i] * q[i];
    }
    good &= pivot > LEAST_PIVOT;
    reciprocal[k] = 1 / pivot, q[k] = right;
    EACH(j, N) rows[k][j] = row[j];
}
for (int k = slots - 1; k >= 0; k--) {
    q[k] *= reciprocal[k];
    for (int i = k + 1; i < slots; i++) q[k] -= U[i][k] * q[i];
    EACH(j, N) adjoint[j] -= q[k] * rows[k][j];
}
unwhiten(adjoint);
EACH(k, slots) {
    q[k] *= scale[k], lam[k] *= scale[k];
    EACH(j, N) g[j] -= q[k] * raw[k][j];
}
V back[N];
EACH(j, N) back[j] = 0.5 * (load(u_ref, j) - load(u_out, j));

EACH(l, count) {
    if (!good[l]) {
        left |= 1 << l;
        continue;
    }
    double own[N], half[N], u[N];
    EACH(j, N) own[j] = adjoint[j][l], half[j] = back[j][l], u[j] = ROW(u_out, real, l)[j];
    real *to_H = ROW(d_H, real, l), *to_A = ROW(d_A, real, l), *to_b = ROW(d_b, real, l);
    real *to_lower = ROW(d_lower, real, l), *to_upper = ROW(d_upper, real, l), *to_soft = ROW(d_softness, real, l);
    EACH(i, N) EACH(j, N) to_H[i * N + j] = own[i] * half[j] + own[j] * half[i];
    EACH(j, N) ROW(d_u_ref, real, l)[j] = g[j][l];
    EACH(j, N) to_lower[j] = 0;
    EACH(j, N) to_upper[j] = 0;
    EACH(i, m * N) to_A[i] = 0;
    EACH(i, m) to_b[i] = 0;
    EACH(i, m) to_soft[i] = 0;
    EACH(k, size[l]) {
        const int i = member[l][k];
        const double pull = q[k][l], push = lam[k][l];
        if (i >= m) {
            (push > 0 ? to_lower : to_upper)[i - m] = pull;
            continue;
        }
        EACH(j, N) to_A[i * N + j] = own[j] * push - u[j] * pull;
        to_b[i] = pull, to_soft[i] = -pull * push;
    }
}
return left;
