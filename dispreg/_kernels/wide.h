/* Vector loops for GCC and Clang. On x86 they need AVX2, which wide_available() asks the CPU for.
   Each works through whole groups of four rows, and leaves the last n % 4 to its caller. */
#include <stddef.h>
#include <string.h>

#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))

#ifdef __x86_64__
#define WIDE __attribute__((target("avx2,fma")))
static int wide_available(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#else
#define WIDE
static int wide_available(void) { return 1; }
#endif

typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#define AT(pointer, i) (*(const quad *)((pointer) + (i)))
#define TOTAL(v) (((v)[0] + (v)[1]) + ((v)[2] + (v)[3]))

/* out += (sum score x, sum weight x, sum weight x^2) */
WIDE static void wide_moments(const double *x, const double *score, const double *weight,
                              ptrdiff_t n, double *out) {
    quad pulled = {0}, first = {0}, second = {0};
    for (ptrdiff_t i = 0; i + 4 <= n; i += 4) {
        quad weighted = AT(weight, i) * AT(x, i);
        pulled += AT(score, i) * AT(x, i);
        first += weighted;
        second += weighted * AT(x, i);
    }
    out[0] += TOTAL(pulled);
    out[1] += TOTAL(first);
    out[2] += TOTAL(second);
}

enum { WIDE_ROWS = 256 };

/* out += left diag(weight) right', for matrices with rows of length n. Three rows by three are
   summed in registers, over few enough entries to stay in the cache. If left is right, only the
   upper triangle is sure to be filled. */
WIDE static void wide_cross(const double *left, ptrdiff_t n_left, const double *right,
                            ptrdiff_t n_right, const double *weight, ptrdiff_t n, int symmetric,
                            double *out) {
    quad weighted[3][WIDE_ROWS / 4];
    for (ptrdiff_t start = 0; start + 4 <= n; start += WIDE_ROWS) {
        ptrdiff_t count = (n - start < WIDE_ROWS ? n - start : WIDE_ROWS) / 4;
        for (ptrdiff_t a = 0; a < n_left; a += 3) {
            for (int k = 0; k < 3; k++) {
                const double *row = left + (a + k < n_left ? a + k : a) * n + start;
                for (ptrdiff_t i = 0; i < count; i++)
                    weighted[k][i] = AT(row, 4 * i) * AT(weight + start, 4 * i);
            }
            for (ptrdiff_t b = symmetric ? a : 0; b < n_right; b += 3) {
                const double *r0 = right + b * n + start;
                const double *r1 = b + 1 < n_right ? r0 + n : r0;
                const double *r2 = b + 2 < n_right ? r1 + n : r0;
                quad sums[3][3] = {{{0}}};
                for (ptrdiff_t i = 0; i < count; i++) {
                    quad x0 = AT(r0, 4 * i), x1 = AT(r1, 4 * i), x2 = AT(r2, 4 * i);
                    for (int k = 0; k < 3; k++) {
                        sums[k][0] += weighted[k][i] * x0;
                        sums[k][1] += weighted[k][i] * x1;
                        sums[k][2] += weighted[k][i] * x2;
                    }
                }
                for (int k = 0; k < 3; k++)
                    for (int l = 0; l < 3; l++)
                        if (a + k < n_left && b + l < n_right)
                            out[(a + k) * n_right + b + l] += TOTAL(sums[k][l]);
            }
        }
    }
}

#else

static int wide_available(void) { return 0; }
static void wide_moments(const double *x, const double *score, const double *weight, ptrdiff_t n,
                         double *out) {}
static void wide_cross(const double *left, ptrdiff_t n_left, const double *right,
                       ptrdiff_t n_right, const double *weight, ptrdiff_t n, int symmetric,
                       double *out) {}

#endif
