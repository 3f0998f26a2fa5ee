/* Uses the library, and checks this build of it. Run it on the robot's own computer: it exits with 0 if all is well. */
#include "safemind.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

/* One tick that Python ran during the export. `wanted` is what a policy of your own would ask for. */
struct recorded_tick {
    safemind_state state;
    double command[3], wanted[SAFEMIND_JOINTS], expected[SAFEMIND_JOINTS];
};

#include "example_ticks.h"

#define TOLERANCE 2e-3  /* rad */
#define TORQUE_LIMIT 5. /* N m */
#define TICKS ((int)(sizeof recorded / sizeof *recorded))

static int check(int holds, const char *claim) {
    printf("%s: %s\n", holds ? "ok" : "FAILED", claim);
    return holds;
}

static void control(safemind *shield, const struct recorded_tick *tick, safemind_result *result) {
    safemind_state state = tick->state;
    state.terrain_heights = ground;
#if SAFEMIND_HAS_POLICY
    safemind_step(shield, &state, tick->command, result);
#else
    double allowed[3]; /* for your policy */
    safemind_filter_command(shield, tick->command, allowed);
    safemind_filter_targets(shield, &state, tick->wanted, result);
#endif
}

static int matches_python(safemind *shield) {
    int matches = 1;
    for (int n = 0; n < TICKS; n++) {
        safemind_result result;
        control(shield, &recorded[n], &result);
        matches &= result.status != SAFEMIND_INVALID_INPUT;
        for (int j = 0; j < SAFEMIND_JOINTS; j++)
            matches &= fabs(result.targets[j] - recorded[n].expected[j]) < TOLERANCE;
    }
    return matches;
}

static int bounds_the_torque(safemind *shield, const safemind_options *options) {
    const safemind_state *state = &recorded[0].state;
    double wild[SAFEMIND_JOINTS];
    safemind_result result;
    for (int j = 0; j < SAFEMIND_JOINTS; j++) wild[j] = state->joint_pos[j] + (j % 2 ? 2 : -2);
    int holds = safemind_set_limit(shield, "max_torque", TORQUE_LIMIT, NULL) == SAFEMIND_OK;
    holds &= safemind_filter_targets(shield, state, wild, &result) != SAFEMIND_INVALID_INPUT;
    for (int j = 0; j < SAFEMIND_JOINTS; j++) {
        const double pull = options->kp[j] * (result.targets[j] - state->joint_pos[j]);
        holds &= fabs(pull - options->kd[j] * state->joint_vel[j]) < 1.001 * TORQUE_LIMIT;
    }
    return holds;
}

static int damps_on_a_nan(safemind *shield) {
    struct recorded_tick tick = recorded[0];
    safemind_result result;
    tick.state.base_ang_vel[1] = NAN;
    control(shield, &tick, &result);
    int damps = result.status == SAFEMIND_INVALID_INPUT && strlen(result.reason) > 0;
    for (int j = 0; j < SAFEMIND_JOINTS; j++) damps &= fabs(result.targets[j] - tick.state.joint_pos[j]) < 1e-6;
    return damps;
}

int main(void) {
    const safemind_options options = safemind_default_options();
    const char *why;
    safemind *shield = safemind_create(&options, &why);
    if (!shield) {
        fprintf(stderr, "%s\n", why);
        return 1;
    }
    printf("%s of %s, at %g Hz\n", SAFEMIND_HAS_POLICY ? "A policy and the shield" : "The shield", safemind_robot.name,
           options.rate_hz);
    int passed = check(matches_python(shield), "its targets are those that Python gave");
    safemind_reset(shield);
    passed &= check(matches_python(shield), "so they are after a reset");
    safemind_reset(shield);
    passed &= check(bounds_the_torque(shield, &options), "wild targets ask for no more than max_torque");
    passed &= check(damps_on_a_nan(shield), "a NaN from the gyro leaves the actuators damping");
    passed &= check(safemind_set_limit(shield, "max_tilt", 15, &why) != SAFEMIND_OK, "a limit in degrees is refused");
    safemind_destroy(shield);
    return passed ? 0 : 1;
}
