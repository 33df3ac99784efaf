/* Replays a closed loop on an exported solver. For each sample it reads x0, and then q if there is an argument.
 * It writes the input to apply, and the seconds that the step took. All are raw doubles. */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>

#include "mpc.h"

static char memory[MPC_MEMORY];

int main(int argc, char **argv) {
    static double x0[MPC_NX], q[MPC_HORIZON * MPC_NX];
    mpc_solver *solver = mpc_init(memory);
    int has_q = argc > 1;
    (void)argv;
    while (fread(x0, sizeof x0, 1, stdin) && (!has_q || fread(q, sizeof q, 1, stdin))) {
        struct timespec began, ended;
        clock_gettime(CLOCK_MONOTONIC, &began);
        if (mpc_set_x0(solver, x0) || (has_q && mpc_set_q(solver, q)) || mpc_solve(solver, MPC_SHIFT)) return 1;
        clock_gettime(CLOCK_MONOTONIC, &ended);
        double seconds = (double)(ended.tv_sec - began.tv_sec) + 1e-9 * (double)(ended.tv_nsec - began.tv_nsec);
        fwrite(mpc_u(solver), sizeof(double), MPC_NU, stdout);
        fwrite(&seconds, sizeof seconds, 1, stdout);
    }
    return 0;
}
