/* A control loop around the estimator. It prints the estimates for ten samples of a plant that stands still. */

#include <stdio.h>

#include "../prefix.h"

int main(void) {
    static prefix e; /* It is too large for a small stack. */
    const char *const names[] = PREFIX_STATE_NAMES;
    prefix_init(&e);
    for (int k = 0; k < 10; k++) {
        const double y[] = @Y; /* Read the sensors here. A reading that is missing is NAN. */
        const double u[] = @U; /* The input that acts from this sample on. */
        int status = prefix_update(&e, y, u);
        printf("sample %d, status %d:", k, status);
        for (int i = 0; i < PREFIX_STATES; i++) printf(" %s = %.6g", names[i], prefix_x(&e)[i]);
        printf("\n");

        /* A controller would now choose its next input from the estimate, and pass that. */
        if (status >= 0) status = prefix_predict(&e, u, PREFIX_DT);
        if (status < 0) return 1;
    }
    return 0;
}
