/* A co-simulation unit for FMI 2 and 3: y' = -rate * y by Euler's rule, which a long step makes unstable.
   Its fault strikes at time 3: 1 ends, 2 discards, 3 is an error, 4 crashes and 5 hangs. */
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>

static double rate[2] = {1, 2}, y[2] = {1, 1}, now;
static int fault;

static int advance(double time, double step) {
    if (fault && time >= 3) {
        if (fault == 3) puts("the pump ran dry"), fflush(stdout);
        if (fault == 4) abort();
        while (fault == 5) {}
        return fault == 3 ? 3 : 2;
    }
    for (int j = 0; j < 2; j++) y[j] -= step * rate[j] * y[j];
    now = time + step;
    return 0;
}

/* Some real units crash as their process exits, when their work is done. */
void *fmi2Instantiate() { puts("unit 1.0"); on_exit((void (*)(int, void *))abort, NULL); return y; }
int fmi2SetReal(void *c, void *r, size_t n, double *x) { rate[0] = *x; return 0; }
int fmi2SetInteger(void *c, void *r, size_t n, int *x) { fault = *x; return 0; }
int fmi2GetReal(void *c, void *r, size_t n, double *x) { *x = y[0]; return 0; }
int fmi2DoStep(void *c, double time, double step) { return advance(time, step); }
int fmi2GetBooleanStatus(void *c, int kind, int *ended) { *ended = fault == 1; return 0; }
int fmi2GetRealStatus(void *c, int kind, double *time) { *time = now; return 0; }

void *fmi3InstantiateCoSimulation() { return y; }
int fmi3SetFloat64(void *c, void *r, size_t n, double *x) { rate[0] = x[0], rate[1] = x[1]; return 0; }
int fmi3GetFloat64(void *c, void *r, size_t n, double *x) { x[0] = y[0], x[1] = y[1]; return 0; }
int fmi3DoStep(void *c, double time, double step) { return advance(time, step); }
