/* The control loop of export.py, which writes cart.h and cart.o and builds this program. */
#include <stdio.h>

#include "cart.h"

static char memory[CART_MEMORY];

int main(void) {
    cart_solver *solver = cart_init(memory);
    double x[CART_NX] = {2, 0};
    for (int sample = 0; sample < 50; sample++) {
        int status = cart_set_x0(solver, x);
        if (status == 0) status = cart_solve(solver, CART_SHIFT);
        if (status != CART_SOLVED) {
            fprintf(stderr, "sample %d: %s\n", sample, cart_status_name(status));
            return 1;
        }
        double force = cart_u(solver)[0];
        printf("%.17g %.17g %.17g\n", x[0], x[1], force);

        /* In place of the real cart and its sensors. */
        x[0] += 0.1 * x[1] + 0.005 * force;
        x[1] += 0.1 * force;
    }
    return 0;
}
