/* Makes the calls that standard input holds, and writes what each gives. All numbers are raw doubles.
 * A call is: 0 for update or 1 for predict, whether u is given, dt, y, and u.
 * An answer is: the status, whether any byte of the estimator has changed, x, P, and z. */

#include <stdio.h>
#include <string.h>

#include "estimator.h"

enum { N = ESTIMATOR_STATES, CALL = 3 + ESTIMATOR_OUTPUTS + ESTIMATOR_INPUTS };

int main(void) {
    static estimator e, before;
    double call[CALL + 1];
    estimator_init(&e);
    while (fread(call, sizeof(double), CALL, stdin) == CALL) {
        const double *u = call[1] != 0 ? call + 3 + ESTIMATOR_OUTPUTS : NULL;
        double head[2];
        memcpy(&before, &e, sizeof e);
        head[0] = call[0] != 0 ? estimator_predict(&e, u, call[2]) : estimator_update(&e, call + 3, u);
        head[1] = memcmp(&before, &e, sizeof e) != 0;
        fwrite(head, sizeof(double), 2, stdout);
        fwrite(estimator_x(&e), sizeof(double), N, stdout);
        fwrite(estimator_P(&e), sizeof(double), N * N, stdout);
        fwrite(estimator_z(&e), sizeof(double), ESTIMATOR_ALGEBRAIC_STATES, stdout);
    }
    return 0;
}
