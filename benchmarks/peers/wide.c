/* A wide learning circuit by hand: one vector of trajectories, with sigma and M as numbers that they all share.
   METABOLITES and REGULATORS are given to the compiler. The normals are read from a table, round and round.
   CORRECTED adds the rounding correction of `sweep` to the activities. */
#include "vectors.h"

#define OVER_METABOLITES(i) _Pragma("GCC unroll 32") for (int i = 0; i < METABOLITES; i++)
#define OVER_REGULATORS(m) for (int m = 0; m < REGULATORS; m++)

typedef struct {
    float sigma[REGULATORS][METABOLITES], relaxation[METABOLITES][METABOLITES];
    float start[REGULATORS], half_gain[REGULATORS];
    float rate, decay, least;
} Model;

const int width = WIDTH;

/* `sums` gets |P - D|^2, |change of P|^2, a row that is left alone, and the activities, each as a row of lanes. */
void run(const Model *restrict model, const float *kicks, const float (*restrict normals)[METABOLITES], long table_steps,
         long steps, float *sums) {
    reals activity[REGULATORS], activity_sum[REGULATORS], change[REGULATORS], demand[METABOLITES];
    reals remainder[REGULATORS] = {0}, kick, error_sum = {0}, change_sum = {0};
    for (int lane = 0; lane < WIDTH; lane++) kick[lane] = kicks[lane];
    OVER_REGULATORS(m) activity[m] = ALL(model->start[m]), activity_sum[m] = ALL(0);
    OVER_METABOLITES(i) demand[i] = ALL(1);

    for (long step = 0, row = 0; step < steps; step++, row = row + 1 < table_steps ? row + 1 : 0) {
        reals production[METABOLITES], lack[METABOLITES], production_change[METABOLITES], excess[METABOLITES];
        reals guard = {0};
        OVER_METABOLITES(i) production[i] = production_change[i] = ALL(0);
        OVER_REGULATORS(m) {
            guard += model->half_gain[m] * activity[m];
            OVER_METABOLITES(i) production[i] += model->sigma[m][i] * activity[m];
        }
        OVER_METABOLITES(i) {
            error_sum += (production[i] - demand[i]) * (production[i] - demand[i]);
            lack[i] = 1 - production[i] / MAX(demand[i], guard);
        }
        OVER_REGULATORS(m) {
            reals old = activity[m], drive = {0};
            OVER_METABOLITES(i) drive += model->sigma[m][i] * lack[i];
            reals growth = model->rate * MAX(ALL(0), drive) - model->decay;
#ifdef CORRECTED
            reals offset = remainder[m] + old * growth, unbounded = old + offset;
            activity[m] = MAX(ALL(model->least), unbounded);
            reals dropped = (reals)((integers)(offset - (activity[m] - old)) & (activity[m] == unbounded));
            change[m] = (activity[m] - old) + (dropped - remainder[m]);
            remainder[m] = dropped;
#else
            activity[m] = MAX(ALL(model->least), old + old * growth);
            change[m] = activity[m] - old;
#endif
            activity_sum[m] += old;
        }
        OVER_REGULATORS(m) OVER_METABOLITES(i) production_change[i] += model->sigma[m][i] * change[m];
        OVER_METABOLITES(i) change_sum += production_change[i] * production_change[i];

        OVER_METABOLITES(i) excess[i] = demand[i] - 1;
        for (int i = 0; i < METABOLITES; i++) {
            reals pull = {0};
            OVER_METABOLITES(j) pull += model->relaxation[i][j] * excess[j];
            demand[i] = MAX(ALL(0.01), demand[i] + kick * normals[row][i] - pull);
        }
    }
    for (int lane = 0; lane < WIDTH; lane++) {
        sums[lane] = error_sum[lane], sums[WIDTH + lane] = change_sum[lane];
        OVER_REGULATORS(m) sums[(3 + m) * WIDTH + lane] = activity_sum[m][lane];
    }
}
