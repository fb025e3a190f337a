/* A control loop around the estimator. It prints the estimates for ten samples of a plant that stands still. */

#include <stdio.h>

#include "../$prefix.h"

int main(void) {
    static struct $prefix e; /* It is too large for a small stack. */
    const char *const names[] = ${PREFIX}_STATE_NAMES;
    ${prefix}_init(&e);
    for (int k = 0; k < 10; k++) {
        const double y[] = $y; /* Read the sensors here. A reading that is missing is NAN. */
        const double u[] = $u; /* The input that acts from this sample on. */
        int status = ${prefix}_update(&e, y, u);
        printf("sample %d, status %d:", k, status);
        for (int i = 0; i < ${PREFIX}_STATES; i++) printf(" %s = %.6g", names[i], ${prefix}_x(&e)[i]);
        printf("\n");

        /* A controller would now choose its next input from the estimate, and pass that. */
        if (status >= 0) status = ${prefix}_predict(&e, u, ${PREFIX}_DT);
        if (status < 0) return 1;
    }
    return 0;
}
