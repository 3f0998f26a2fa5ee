/* Makes the calls that its input lists, and prints one line of JSON for each. tests/c_library.py writes the list. */
#include "safemind.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void read_numbers(double *to, int count) {
    for (int i = 0; i < count; i++)
        if (scanf("%lf", to + i) != 1) exit(2);
}

static double read_number(void) {
    double number;
    read_numbers(&number, 1);
    return number;
}

/* A count, and as many numbers. They get an allocation of their own, so that a sanitizer sees a read past them. */
static double *read_optional(void) {
    const int count = (int)read_number();
    double *numbers = count ? malloc(count * sizeof *numbers) : NULL;
    read_numbers(numbers, count);
    return numbers;
}

static safemind_state read_state(void) {
    safemind_state state;
    read_numbers(state.base_quat_wxyz, 4);
    read_numbers(state.base_lin_vel, 3);
    read_numbers(state.base_ang_vel, 3);
    read_numbers(state.joint_pos, SAFEMIND_JOINTS);
    read_numbers(state.joint_vel, SAFEMIND_JOINTS);
    for (int foot = 0; foot < SAFEMIND_FEET; foot++) state.foot_contact[foot] = read_number() > 0.5;
    state.lin_vel_std = read_number();
    state.terrain_heights = read_optional();
    state.joint_torque = read_optional();
    state.motor_temperature = read_optional();
    return state;
}

static void print_numbers(const char *name, const double *numbers, int count) {
    printf("\"%s\": [", name);
    for (int i = 0; i < count; i++) {
        if (i) printf(", ");
        if (isfinite(numbers[i]))
            printf("%.17g", numbers[i]);
        else
            printf("%s", isnan(numbers[i]) ? "NaN" : numbers[i] > 0 ? "Infinity" : "-Infinity");
    }
    printf("], ");
}

static safemind_status tick(safemind *shield, int steps) {
    const safemind_state state = read_state();
    safemind_result result;
    safemind_status status = SAFEMIND_INVALID_INPUT;
    double given[SAFEMIND_JOINTS], offsets[SAFEMIND_JOINTS];
    read_numbers(given, steps ? 3 : SAFEMIND_JOINTS);
#if SAFEMIND_HAS_POLICY
    if (steps) status = safemind_step(shield, &state, given, &result);
#endif
    if (!steps) status = safemind_filter_targets(shield, &state, given, &result);
    if (status != result.status) exit(3);
    free((void *)state.terrain_heights);
    free((void *)state.joint_torque);
    free((void *)state.motor_temperature);
    safemind_joint_offsets(shield, offsets);
    print_numbers("targets", result.targets, SAFEMIND_JOINTS);
    print_numbers("offsets", offsets, SAFEMIND_JOINTS);
    print_numbers("barriers", result.barriers, SAFEMIND_BARRIERS);
    print_numbers("alpha", result.alpha, SAFEMIND_BARRIERS);
    print_numbers("kappa", result.kappa, SAFEMIND_BARRIERS);
    print_numbers("variances", (double[]){result.epistemic, result.aleatoric}, 2);
    printf("\"recovering\": %d, \"policy_failing\": %d, ", result.recovering, result.policy_failing);
    printf("\"overloaded\": %d, ", result.overloaded);
    printf("\"reason\": \"%s\", ", result.reason);
    return status;
}

int main(void) {
    safemind_options options = safemind_default_options();
    safemind *shield = NULL;
    char call[32], name[32];
    while (scanf("%31s", call) == 1) {
        safemind_status status = SAFEMIND_OK;
        const char *why = "";
        printf("{");
        if (!strcmp(call, "kp")) read_numbers(options.kp, SAFEMIND_JOINTS);
        if (!strcmp(call, "kd")) read_numbers(options.kd, SAFEMIND_JOINTS);
        if (!strcmp(call, "rate_hz")) options.rate_hz = read_number();
        if (!strcmp(call, "risk")) options.risk = read_number();
        if (!strcmp(call, "delay")) options.delay = read_number();
        if (!strcmp(call, "recovery")) options.recovery = (int)read_number();
        if (!strcmp(call, "create")) {
            safemind_destroy(shield);
            shield = safemind_create(&options, &why);
            status = shield ? SAFEMIND_OK : SAFEMIND_INVALID_INPUT;
            options = safemind_default_options();
        }
        if (!strcmp(call, "reset")) safemind_reset(shield);
        if (!strcmp(call, "limit") && scanf("%31s", name))
            status = safemind_set_limit(shield, name, read_number(), &why);
        if (!strcmp(call, "limits") && scanf("%31s", name)) {
            double values[SAFEMIND_JOINTS];
            read_numbers(values, SAFEMIND_JOINTS);
            status = safemind_set_joint_limits(shield, name, values, &why);
        }
        if (!strcmp(call, "hard") && scanf("%31s", name))
            status = safemind_set_hard(shield, name, (int)read_number(), &why);
        if (!strcmp(call, "enforced") && scanf("%31s", name))
            status = safemind_set_enforced(shield, name, (int)read_number(), &why);
        if (!strcmp(call, "command")) {
            double command[3];
            read_numbers(command, 3);
            status = safemind_filter_command(shield, command, command);
            print_numbers("allowed", command, 3);
        }
        if (!strcmp(call, "filter") || !strcmp(call, "step")) status = tick(shield, !strcmp(call, "step"));
        printf("\"why\": \"%s\", \"status\": %d}\n", why, (int)status);
    }
    safemind_destroy(shield);
    return 0;
}
