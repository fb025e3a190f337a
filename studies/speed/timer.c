/* Times an exported estimator. Standard input has raw doubles: the samples per log, and then y and u for each sample of
 * any number of logs. For each sample, standard output gets the seconds of update plus predict, the status, and x. */

#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "estimator.h"

enum { GIVEN = ESTIMATOR_OUTPUTS + ESTIMATOR_INPUTS };

int main(void) {
    static estimator e;
    double samples, given[GIVEN], row[2 + ESTIMATOR_STATES];
    if (!fread(&samples, sizeof samples, 1, stdin)) return 1;
    for (long k = 0; fread(given, sizeof given, 1, stdin); k++) {
        struct timespec start, end;
        if (k % (long)samples == 0) estimator_init(&e);
        clock_gettime(CLOCK_MONOTONIC, &start);
        row[1] = estimator_update(&e, given, NULL);
        memcpy(row + 2, estimator_x(&e), sizeof(double[ESTIMATOR_STATES]));
        estimator_predict(&e, given + ESTIMATOR_OUTPUTS, ESTIMATOR_DT);
        clock_gettime(CLOCK_MONOTONIC, &end);
        row[0] = (double)(end.tv_sec - start.tv_sec) + 1e-9 * (double)(end.tv_nsec - start.tv_nsec);
        fwrite(row, sizeof row, 1, stdout);
    }
    return 0;
}
