/* The same Runge-Kutta steps as integration.py takes, vectorised over the members. */
#include <math.h>

static inline void arrhenius(const double *x, const double *u, double *rate) {
    double wanted = 1e4 * x[0] * x[0] * exp(-1 / x[2]);
    rate[0] = 1 - wanted - 400 * x[0] * exp(-0.55 / x[2]) - x[0];
    rate[1] = wanted - x[1];
    rate[2] = u[0] - x[2];
}

static inline void polynomial(const double *x, const double *u, double *rate) {
    double reaction = 2 * x[0] * x[0] * x[1];
    rate[0] = u[0] - x[0] - reaction;
    rate[1] = u[1] - x[1] - reaction;
}

#define UNROLLED _Pragma("GCC unroll 4")

void integrate(double states[restrict STATES][MEMBERS],
               const double nodes[restrict INTERVALS + 1][CONTROLS][MEMBERS], double horizon) {
    const double dt = horizon / (INTERVALS * STEPS);
    const double offsets[] = {0, 0.5, 0.5, 1}, weights[] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};
    for (int k = 0; k < INTERVALS; k++)
        for (int step = 0; step < STEPS; step++)
            for (int m = 0; m < MEMBERS; m++) {
                double x[STATES], u[CONTROLS], rate[STATES] = {0}, total[STATES] = {0};
                UNROLLED for (int stage = 0; stage < 4; stage++) {
                    double position = (step + offsets[stage]) / STEPS;
                    UNROLLED for (int j = 0; j < CONTROLS; j++)
                        u[j] = nodes[k][j][m] + position * (nodes[k + 1][j][m] - nodes[k][j][m]);
                    UNROLLED for (int i = 0; i < STATES; i++)
                        x[i] = states[i][m] + offsets[stage] * dt * rate[i];
                    MODEL(x, u, rate);
                    UNROLLED for (int i = 0; i < STATES; i++) total[i] += weights[stage] * rate[i];
                }
                UNROLLED for (int i = 0; i < STATES; i++) states[i][m] += dt * total[i];
            }
}
