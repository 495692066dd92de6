/* The learning circuit by hand, with five regulators. CORRECTED adds the rounding correction of `sweep`. */
#include "vectors.h"

enum { REGULATORS = 5, TERMS = 3 + REGULATORS, CHUNK = 256, VECTORS = 32 / WIDTH };

/* Threefry and Box-Muller for several vectors at once, interleaved to hide their latency. */
static inline void draw(const words *key0, const words *key1, const words *step, reals *first, reals *second) {
    static const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    words x[VECTORS], y[VECTORS];
    for (int v = 0; v < VECTORS; v++) x[v] = step[v] + key0[v], y[v] = key1[v];
#pragma GCC unroll 20
    for (int round = 0; round < 20; round++)
        for (int v = 0; v < VECTORS; v++) {
            x[v] += y[v];
            y[v] = (y[v] << turns[round % 8] | y[v] >> (32 - turns[round % 8])) ^ x[v];
            if (round % 4 == 3) {
                words keys[3] = {key0[v], key1[v], key0[v] ^ key1[v] ^ 0x1BD11BDA};
                uint32_t group = round / 4 + 1;
                x[v] += keys[group % 3], y[v] += keys[(group + 1) % 3] + group;
            }
        }
    for (int v = 0; v < VECTORS; v++) {
        words bits = (words)(REAL(x[v] >> 1) * 0x1p-31f + 0x1p-32f) + (0x3F800000 - 0x3F3504F3);
        reals mantissa = (reals)((bits & 0x7FFFFF) + 0x3F3504F3), r = (mantissa - 1) / (mantissa + 1), q = r * r;
        reals log = (REAL(bits >> 23) - 127) * 0.69314718f + r * (2 + q * (0.66666816f + q * (0.39974755f + q * 0.2992658f)));
        reals radius = SQRT(1e-30f - 2 * log), angle = REAL(y[v]) * (float)(M_PI / 4294967296.0), s = angle * angle;
        first[v] = (reals)((words)radius | y[v] << 31) *
                   (0.99999995f + s * (-0.49999905f + s * (4.1663585e-2f + s * (-1.3853706e-3f + s * 2.315397e-5f))));
        second[v] = radius * angle * (1 + s * (-0.16666648f + s * (8.3328998e-3f + s * (-1.9800898e-4f + s * 2.5904884e-6f))));
    }
}

/* One tile of 32 trajectories. `model` is sigma, the start, the propagator, dt/tau, kappa, d and the floor. */
void run(const float *restrict model, const float *kicks, const uint32_t *keys, int independent, long steps, double *sums) {
    const float *sigma = model, *start = model + 10, *pull = model + 15;
    const float rate = model[19], decay = model[19] * model[20], d = model[21], least = model[22];
    reals a[VECTORS][REGULATORS], demand[VECTORS][2], kick[VECTORS], shared[2][CHUNK / WIDTH], own[2][VECTORS];
    reals remainder[VECTORS][REGULATORS] = {0};
    words key0[VECTORS], key1[VECTORS], lane_numbers, counters[VECTORS];
    float half_gain[REGULATORS];
    for (int m = 0; m < REGULATORS; m++) half_gain[m] = rate / 2 * (sigma[2 * m] * sigma[2 * m] + sigma[2 * m + 1] * sigma[2 * m + 1]);
    for (int v = 0; v < VECTORS; v++) {
        for (int m = 0; m < REGULATORS; m++) a[v][m] = ALL(start[m]);
        demand[v][0] = demand[v][1] = ALL(1);
        for (int lane = 0; lane < WIDTH; lane++) {
            int point = v * WIDTH + lane;
            kick[v][lane] = kicks[point], key0[v][lane] = keys[2 * point], key1[v][lane] = keys[2 * point + 1];
            lane_numbers[lane] = lane;
        }
    }
    for (long done = 0; done < steps; done += CHUNK) {
        reals part[VECTORS][TERMS] = {0};
        for (int t = 0; t < CHUNK && !independent; t += 32) {
            for (int v = 0; v < VECTORS; v++) counters[v] = lane_numbers + (uint32_t)(done + t + v * WIDTH);
            draw(key0, key1, counters, shared[0] + t / WIDTH, shared[1] + t / WIDTH);
        }
        for (int t = 0; t < CHUNK && done + t < steps; t++) {
            for (int v = 0; v < VECTORS; v++) counters[v] = (words){0} + (uint32_t)(done + t);
            if (independent) draw(key0, key1, counters, own[0], own[1]);
#pragma GCC unroll 1
            for (int v = 0; v < VECTORS; v++) {
                reals p0 = sigma[0] * a[v][0], p1 = sigma[1] * a[v][0], guard = half_gain[0] * a[v][0];
                for (int m = 1; m < REGULATORS; m++)
                    p0 += sigma[2 * m] * a[v][m], p1 += sigma[2 * m + 1] * a[v][m], guard += half_gain[m] * a[v][m];
                reals d0 = demand[v][0], d1 = demand[v][1], change0 = {0}, change1 = {0};
                reals lack0 = 1 - p0 / MAX(d0, guard), lack1 = 1 - p1 / MAX(d1, guard);
                part[v][0] += (p0 - d0) * (p0 - d0) + (p1 - d1) * (p1 - d1);
                part[v][2] += (reals)((words)((d0 < guard) | (d1 < guard)) & (words)ALL(1));
                for (int m = 0; m < REGULATORS; m++) {
                    reals old = a[v][m], drive = MAX(ALL(d), sigma[2 * m] * lack0 + sigma[2 * m + 1] * lack1);
#ifdef CORRECTED
                    reals offset = remainder[v][m] + old * (rate * drive - decay), unbounded = old + offset;
                    a[v][m] = MAX(ALL(least), unbounded);
                    reals dropped = (reals)((integers)(offset - (a[v][m] - old)) & (a[v][m] == unbounded));
                    reals change = (a[v][m] - old) + (dropped - remainder[v][m]);
                    remainder[v][m] = dropped;
#else
                    a[v][m] = MAX(ALL(least), old + old * (rate * drive - decay));
                    reals change = a[v][m] - old;
#endif
                    change0 += sigma[2 * m] * change, change1 += sigma[2 * m + 1] * change;
                    part[v][3 + m] += old;
                }
                part[v][1] += change0 * change0 + change1 * change1;
                for (int i = 0; i < 2; i++) {
                    reals normal = independent ? own[i][v] : ALL(((float *)shared[i])[t]);
                    demand[v][i] = MAX(ALL(0.01), 1 + kick[v] * normal + pull[2 * i] * (d0 - 1) + pull[2 * i + 1] * (d1 - 1));
                }
            }
        }
        for (int term = 0; term < TERMS; term++)
            for (int v = 0; v < VECTORS; v++)
                for (int lane = 0; lane < WIDTH; lane++) sums[term * 32 + v * WIDTH + lane] += part[v][term][lane];
    }
}
