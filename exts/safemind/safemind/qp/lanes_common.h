// The start of both lane functions. Each `V` holds one number from each of eight problems: `first` and the seven
// after it, with the last of `count` repeated. warp_lanes.py defines `real`, N and the tolerances.

typedef double V __attribute__((ext_vector_type(8)));
typedef decltype(V{} < V{}) Mask;
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define ROW(array, T, l) ((T*)((char*)array.data + p[l] * array.strides[0]))

constexpr int SLOTS = N + 4;
const double far = __builtin_inf();
const int m = A.shape[1];
size_t p[8];
EACH(l, 8) p[l] = first + (l < count ? l : count - 1);

const auto load = [&](const auto& array, int i, int j = 0) __attribute__((always_inline)) {
    const char* at = (const char*)array.data + (size_t)i * array.strides[1] + (size_t)j * array.strides[2];
    V value;
    EACH(l, 8) value[l] = *(const real*)(at + p[l] * array.strides[0]);
    return value;
};
const auto dot = [](const V* a, const V* b) __attribute__((always_inline)) {
    V even = 0, odd = 0;
    EACH(j, N) (j % 2 ? odd : even) += a[j] * b[j];
    return even + odd;
};
#define ANY(mask) (__builtin_reduce_or(mask) != 0)
#define ABS __builtin_elementwise_abs
#define SQRT __builtin_elementwise_sqrt

// Eight interleaved reads defeat the processor's own look-ahead, so the next group is fetched in order, bit by bit.
const auto fetch = [&](const auto& array, int part, int parts) __attribute__((always_inline)) {
    const size_t each = array.strides[0] * 8 / parts;
    const char* at = (const char*)array.data + (size_t)(first + 8) * array.strides[0] + part * each;
    if (each < 4096) for (size_t byte = 0; byte < each; byte += 64) __builtin_prefetch(at + byte, 0, 2);
};

// H = L Lᵀ, with the reciprocals on L's diagonal. A lane that is not `good` is left to the general method.
Mask good = V{} == 0;
V L[N][N], largest_diagonal = 0;
_Pragma("unroll") EACH(j, N) for (int i = j; i < N; i++) {
    if (i == j) fetch(H, j, N);
    V value = 0.5 * (load(H, i, j) + load(H, j, i));
    if (i == j) largest_diagonal = value > largest_diagonal ? value : largest_diagonal;
    EACH(k, j) value -= L[i][k] * L[j][k];
    if (i == j) good &= (value > 0) & (value < far);
    L[i][j] = i == j ? 1 / SQRT(value) : value * L[j][j];
}
const auto whiten = [&](V* a) __attribute__((always_inline)) {
    _Pragma("unroll") EACH(j, N) {
        _Pragma("unroll") EACH(k, j) a[j] -= L[j][k] * a[k];
        a[j] *= L[j][j];
    }
};
const auto unwhiten = [&](V* x) __attribute__((always_inline)) {
    _Pragma("unroll") for (int j = N - 1; j >= 0; j--) {
        x[j] *= L[j][j];
        _Pragma("unroll") EACH(k, j) x[k] -= L[j][k] * x[j];
    }
};
// Whitens a row to unit length, and returns the factor that does it, or zero for a zero row.
const auto normalise = [&](V* a) __attribute__((always_inline)) {
    whiten(a);
    const V square = dot(a, a), scale = square > SMALLEST_ROW ? 1 / SQRT(square) : V{};
    good &= square < far;
    EACH(j, N) a[j] *= scale;
    return scale;
};
int left = 0;
