/* The baseline: the paper's main experiment in C, with one vectorised pass over the grid for each
   error. The pass multiplies every weight by its point's share, and finds the largest.

   Usage: baseline TRIALS THREADS. It prints error cycles a second, and the mean lifetime. */

#include <math.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

/* Vectors wider than the processor's would be compared one element at a time. */
#if defined(__AVX512F__)
#define WIDTH 16
#elif defined(__AVX__)
#define WIDTH 8
#else
#define WIDTH 4
#endif

enum { POINTS = 30000, VECTORS = POINTS / WIDTH, QUBITS = 15, T_X = 3, T_Z = 1, X = 0, Y, Z };
static const double P = 1e-2;

typedef float floats __attribute__((vector_size(4 * WIDTH)));
typedef int32_t ints __attribute__((vector_size(4 * WIDTH)));
typedef struct { float axes[3][3]; } frame;
typedef struct { double cycles, error_cycles; } totals;

/* A channel has trace 1, so five entries fix it: xx, yy, xy, xz and yz. */
static floats grid[5][VECTORS];
static frame eigenframes[POINTS];
static atomic_int trials_begun;
static int trials;

/* Knuth's 64-bit congruential generator; the high bits are the good ones. */
static double uniform(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return ((*state >> 12) + 0.5) / (1ull << 52);
}

static double normal(uint64_t *state) {
    double radius = sqrt(-2 * log(uniform(state)));
    return radius * cos(2 * M_PI * uniform(state));
}

/* Gram and Schmidt turn normal vectors into Haar-random axes. */
static frame random_frame(uint64_t *state) {
    frame made;
    for (int a = 0; a < 3; a++) {
        double v[3] = {normal(state), normal(state), normal(state)};
        for (int b = 0; b < a; b++) {
            const float *r = made.axes[b];
            double overlap = v[0] * r[0] + v[1] * r[1] + v[2] * r[2];
            for (int i = 0; i < 3; i++) v[i] -= overlap * r[i];
        }
        for (int i = 0; i < 3; i++) made.axes[a][i] = v[i] / hypot(v[0], hypot(v[1], v[2]));
    }
    return made;
}

static double entry(const frame *f, const double eigenvalues[3], int i, int j) {
    double sum = 0;
    for (int a = 0; a < 3; a++) sum += eigenvalues[a] * f->axes[a][i] * f->axes[a][j];
    return sum;
}

static void draw_grid(void) {
    static const int rows[5] = {0, 1, 0, 0, 1}, columns[5] = {0, 1, 1, 2, 2};
    uint64_t state = 1;
    for (int n = 0; n < POINTS; n++) {
        double first = uniform(&state), second = uniform(&state) * (1 - first);
        double third = 1 - first - second, sorted[3];
        sorted[X] = fmax(first, fmax(second, third));
        sorted[Y] = fmin(first, fmin(second, third));
        sorted[Z] = 1 - sorted[X] - sorted[Y];
        eigenframes[n] = random_frame(&state);
        for (int k = 0; k < 5; k++)
            grid[k][n / WIDTH][n % WIDTH] = entry(&eigenframes[n], sorted, rows[k], columns[k]);
    }
}

/* Take in an error along the axis r, and return the leading point. Weights are kept near 1. */
static int update(floats *restrict weights, const float r[3], float *largest) {
    const float scale = 1 / *largest, base = scale * r[2] * r[2];
    const float xx = scale * r[0] * r[0] - base, yy = scale * r[1] * r[1] - base;
    const float xy = 2 * scale * r[0] * r[1], xz = 2 * scale * r[0] * r[2];
    const float yz = 2 * scale * r[1] * r[2];
    ints tops = {0}, places = {0}; /* Positive floats compare as their bits do. */
    for (int v = 0; v < VECTORS; v++) {
        weights[v] *= base + xx * grid[0][v] + yy * grid[1][v] + xy * grid[2][v] +
                      xz * grid[3][v] + yz * grid[4][v];
        ints bits = (ints)weights[v], better = bits > tops;
        tops = (bits & better) | (tops & ~better);
        places = (v & better) | (places & ~better);
    }
    int best = 0;
    for (int i = 1; i < WIDTH; i++) best = tops[i] > tops[best] ? i : best;
    *largest = ((floats)tops)[best];
    return places[best] * WIDTH + best;
}

static double share_along(const float r[3], const frame *truth) {
    static const double eccentricities[3] = {0.7, 0.2, 0.1};
    double share = 0;
    for (int a = 0; a < 3; a++) {
        const float *t = truth->axes[a];
        share += eccentricities[a] * pow(r[0] * t[0] + r[1] * t[1] + r[2] * t[2], 2);
    }
    return share;
}

/* Qubits are numbered on through the cycles; this is how many pass before one has an error. */
static int64_t quiet_qubits(uint64_t *state) { return log(uniform(state)) / log1p(-P); }

static void run_trial(int index, totals *sums) {
    uint64_t state = (index + 7) * 0x9e3779b97f4a7c15u;
    const frame truth = random_frame(&state);
    frame now = {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};
    floats weights[VECTORS];
    for (int v = 0; v < VECTORS; v++) weights[v] = (floats){0} + 1;
    float largest = 1;
    for (int64_t qubit = quiet_qubits(&state);;) {
        const int64_t cycle = qubit / QUBITS;
        const double x = share_along(now.axes[X], &truth), y = share_along(now.axes[Y], &truth);
        int counts[3] = {0}, leader = 0;
        for (; qubit / QUBITS == cycle; qubit += 1 + quiet_qubits(&state)) {
            double u = uniform(&state);
            counts[u < x ? X : u < x + y ? Y : Z]++;
        }
        sums->error_cycles++;
        if (counts[X] + counts[Y] > T_X || counts[Z] + counts[Y] > T_Z) {
            sums->cycles += cycle + 1;
            return;
        }
        for (int a = X; a <= Z; a++)
            for (int n = 0; n < counts[a]; n++) leader = update(weights, now.axes[a], &largest);
        now = eigenframes[leader];
    }
}

static void *work(void *sums) {
#ifdef __SSE__
    __builtin_ia32_ldmxcsr(__builtin_ia32_stmxcsr() | 0x8040); /* Flush denormals to zero. */
#endif
    totals own = {0};
    for (int index; (index = trials_begun++) < trials;) run_trial(index, &own);
    *(totals *)sums = own;
    return NULL;
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

int main(int count, char **arguments) {
    const int threads = count == 3 ? atoi(arguments[2]) : 0;
    if (threads < 1 || (trials = atoi(arguments[1])) < 1) {
        fputs("usage: baseline TRIALS THREADS\n", stderr);
        return 2;
    }
    draw_grid();
    pthread_t workers[threads];
    totals sums[threads], all = {0};
    const double began = seconds();
    for (int t = 0; t < threads; t++) pthread_create(&workers[t], NULL, work, &sums[t]);
    for (int t = 0; t < threads; t++) {
        pthread_join(workers[t], NULL);
        all.cycles += sums[t].cycles;
        all.error_cycles += sums[t].error_cycles;
    }
    printf("%.0f %.1f\n", all.error_cycles / (seconds() - began), all.cycles / trials);
}
