/* These vector loops need GCC or Clang, and on x86 also AVX2, which wide_available() checks for.
   Each works through whole groups of four rows, and leaves the last n % 4 to its caller. */
#include <stddef.h>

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

/* For each of three columns x, this sets out[k] to (sum score x, sum weight x, sum weight x^2). */
WIDE static void wide_sums(const double **columns, const double *score, const double *weight,
                           ptrdiff_t n, double out[3][3]) {
    quad sums[3][3] = {{{0}}};
    for (ptrdiff_t i = 0; i + 4 <= n; i += 4)
        for (int k = 0; k < 3; k++) {
            quad x = AT(columns[k], i), weighted = AT(weight, i) * x;
            sums[k][0] += AT(score, i) * x;
            sums[k][1] += weighted;
            sums[k][2] += weighted * x;
        }
    for (int k = 0; k < 3; k++)
        for (int l = 0; l < 3; l++)
            out[k][l] = TOTAL(sums[k][l]);
}

/* This sets out[k][l] to the dot product of left[k] and right[l], for three columns of each.
   Meanwhile n entries from `ahead` on are prefetched from memory; they need not exist. */
WIDE static void wide_dots(const double **left, const double **right, ptrdiff_t n,
                           const double *ahead, double out[3][3]) {
    quad sums[3][3] = {{{0}}};
    for (ptrdiff_t i = 0; i + 4 <= n; i += 4) {
        quad x0 = AT(right[0], i), x1 = AT(right[1], i), x2 = AT(right[2], i);
        __builtin_prefetch(ahead + i, 0, 2);
        for (int k = 0; k < 3; k++) {
            quad weighted = AT(left[k], i);
            sums[k][0] += weighted * x0;
            sums[k][1] += weighted * x1;
            sums[k][2] += weighted * x2;
        }
    }
    for (int k = 0; k < 3; k++)
        for (int l = 0; l < 3; l++)
            out[k][l] = TOTAL(sums[k][l]);
}

WIDE static void wide_multiply(const double *x, const double *weight, ptrdiff_t n, double *out) {
    for (ptrdiff_t i = 0; i + 4 <= n; i += 4)
        *(quad *)(out + i) = AT(x, i) * AT(weight, i);
}

#else

static int wide_available(void) { return 0; }
static void wide_sums(const double **columns, const double *score, const double *weight,
                      ptrdiff_t n, double out[3][3]) {}
static void wide_dots(const double **left, const double **right, ptrdiff_t n, const double *ahead,
                      double out[3][3]) {}
static void wide_multiply(const double *x, const double *weight, ptrdiff_t n, double *out) {}

#endif
