/* What runs in the control loop. It does as safemind.runtime.loop does. */
#include "safemind_internal.h"

#include <math.h>
#include <string.h>

static void narrow(float *to, const double *from, int count) {
    for (int i = 0; i < count; i++) to[i] = (float)from[i];
}

static void fill(float *to, float value, int count) {
    for (int i = 0; i < count; i++) to[i] = value;
}

static void narrow_if_given(float *to, const double *from, int count) {
    for (int i = 0; i < count; i++) to[i] = from ? (float)from[i] : NAN;
}

static void read_temperatures(float *to, const safemind_state *state) {
    for (int j = 0; j < SAFEMIND_JOINTS; j++) to[j] = state->motor_temperature ? (float)state->motor_temperature[j] : 0;
}

/* `size` is the graph's, which may take no terrain heights. */
static void pack(float *packed, int size, const safemind_state *state) {
    narrow(packed + STATE_BASE_QUAT_WXYZ, state->base_quat_wxyz, 4);
    narrow(packed + STATE_BASE_LIN_VEL, state->base_lin_vel, 3);
    narrow(packed + STATE_BASE_ANG_VEL, state->base_ang_vel, 3);
    narrow(packed + STATE_JOINT_POS, state->joint_pos, SAFEMIND_JOINTS);
    narrow(packed + STATE_JOINT_VEL, state->joint_vel, SAFEMIND_JOINTS);
    for (int foot = 0; foot < SAFEMIND_FEET; foot++) packed[STATE_FOOT_CONTACT + foot] = state->foot_contact[foot] != 0;
    narrow_if_given(packed + BODY_SIZE, state->terrain_heights, size - BODY_SIZE);
}

static int responds(const safemind *shield, int how) { return shield->checks.out.causes[SIGNAL_RESPONSE] == how; }

/* Replaces the doubted signals in the filter's state. */
static void check_inputs(safemind *shield, const safemind_state *state) {
    struct safemind_checks *checks = &shield->checks;
    float *packed = shield->filter.in.state;
    memcpy(checks->in.state, packed, sizeof checks->in.state);
    memcpy(checks->in.targets, shield->filter.in.targets, sizeof checks->in.targets);
    for (int j = 0; j < SAFEMIND_JOINTS; j++)
        checks->in.max_torque[j] = shield->filter.in.settings[SETTING_MAX_TORQUE + j % MAX_TORQUE_SIZE];
    checks->in.lowest_ground[0] = NAN;
    for (int i = 0; state->terrain_heights && i < SAFEMIND_TERRAIN_POINTS; i++)
        checks->in.lowest_ground[0] = fminf(checks->in.lowest_ground[0], (float)state->terrain_heights[i]);

    safemind_checks_run(checks);
    memcpy(checks->in.memory, checks->out.next_memory, sizeof checks->in.memory);
    memcpy(packed, checks->out.checked_state, sizeof checks->out.checked_state);
    if (checks->out.causes[SIGNAL_TERRAIN_HEIGHTS])
        fill(packed + BODY_SIZE, NAN, COUNT(shield->filter.in.state) - BODY_SIZE);
}

/* Standing aside, it takes the gains that the checks have found. */
static void run_filter(safemind *shield) {
    struct safemind_filter *filter = &shield->filter;
    float settings[COUNT(filter->in.settings)];
    memcpy(settings, filter->in.settings, sizeof settings);
#if SETTING_STAND_ASIDE != ABSENT
    if (responds(shield, RESPONSE_ASIDE)) {
        const float found = shield->checks.out.causes[SIGNAL_GAINS] ? shield->checks.out.figures[SIGNAL_GAINS] / 100 : 1;
        filter->in.settings[SETTING_STAND_ASIDE] = 1;
        for (int i = SETTING_KP; i < SETTING_KD + SAFEMIND_JOINTS; i++) filter->in.settings[i] *= found;
    }
#endif
    safemind_filter_run(filter);
    memcpy(filter->in.settings, settings, sizeof settings);
    memcpy(filter->in.memory, filter->out.next_memory, sizeof filter->in.memory);
}

/* The targets to send are kept as the checks' next input. */
static void spare_stops(safemind *shield) {
    struct safemind_checks *checks = &shield->checks;
    const int is_exempt = !SPARES_STOPS || shield->filter.out.status[0] == SAFEMIND_INVALID_INPUT;
    for (int j = 0; j < SAFEMIND_JOINTS; j++) {
        const float target = shield->filter.out.safe_targets[j];
        checks->in.sent[j] = is_exempt ? target : fminf(fmaxf(target, checks->out.low[j]), checks->out.high[j]);
    }
}

static void report(const safemind *shield, safemind_result *result) {
    const struct safemind_filter *filter = &shield->filter;
    for (int j = 0; j < SAFEMIND_JOINTS; j++) result->targets[j] = shield->checks.in.sent[j];
    result->status = (safemind_status)filter->out.status[0];
    result->recovering = filter->out.recovering[0] != 0;
    result->policy_failing = remembered(shield, MEMORY_FAILING, 0) > 0;
    result->overloaded = remembered(shield, MEMORY_OVERLOAD, 0) >= 1;
    for (int b = 0; b < SAFEMIND_BARRIERS; b++) {
        const int adapted = safemind_model.adapted_places[b];
        const int is_unknown = responds(shield, RESPONSE_ASIDE) && !safemind_model.on_joints[b];
        result->barriers[b] = is_unknown || result->status == SAFEMIND_INVALID_INPUT ? NAN : filter->out.margins[b];
        result->alpha[b] = adapted == ABSENT ? NAN : filter->out.alpha[adapted];
        result->kappa[b] = adapted == ABSENT ? NAN : filter->out.kappa[adapted];
    }
    result->epistemic = filter->out.variance[0];
    result->aleatoric = filter->out.variance[1];
}

void safemind_reset(safemind *shield) {
    fill(shield->filter.in.memory, 0, COUNT(shield->filter.in.memory));
    fill(shield->checks.in.memory, 0, COUNT(shield->checks.in.memory));
    fill(shield->checks.out.causes, 0, SIGNALS);
    fill(shield->filter.in.goal, NAN, 3);
    shield->filter.in.goal[3] = NO_CEILING;
    shield->command_age = 0;
    shield->command_was_refused = 0;
#if SAFEMIND_HAS_POLICY
    fill(shield->policy.in.memory, 0, COUNT(shield->policy.in.memory));
    shield->ticks_to_action = 0;
#endif
}

safemind_status safemind_filter_command(safemind *shield, const double command[3], double allowed[3]) {
    int is_sound = 1;
    for (int i = 0; i < 3; i++) is_sound &= fabs(command[i]) < safemind_model.fastest_command[i];
    const double elapsed = shield->command_age ? shield->command_age : USUAL_PERIOD;
    const double lag = remembered(shield, MEMORY_COMMAND_LAG, 0);
    for (int i = 0; i < 3; i++) {
        const double step = lag ? elapsed * safemind_model.command_rates[i] / lag : INFINITY, last = shield->governed[i];
        const double governed = fmin(fmax(command[i] * command_scale(shield), last - step), last + step);
        allowed[i] = shield->governed[i] = is_sound ? governed : 0;
    }
    narrow(shield->filter.in.goal, allowed, 3);
    shield->command_age = 0;
    shield->command_was_refused = !is_sound;
    return is_sound ? SAFEMIND_OK : SAFEMIND_INVALID_INPUT;
}

void safemind_joint_offsets(const safemind *shield, double offsets[SAFEMIND_JOINTS]) {
    for (int j = 0; j < SAFEMIND_JOINTS; j++)
        offsets[j] = remembered(shield, MEMORY_POSTURE_OFFSETS, j) + remembered(shield, MEMORY_LEG_OFFSETS, j);
}

safemind_status safemind_filter_targets(safemind *shield, const safemind_state *state,
                                        const double targets[SAFEMIND_JOINTS], safemind_result *result) {
    struct safemind_filter *filter = &shield->filter;
    pack(filter->in.state, COUNT(filter->in.state), state);
    narrow(filter->in.targets, targets, SAFEMIND_JOINTS);
    narrow_if_given(filter->in.torque, state->joint_torque, SAFEMIND_JOINTS);
    read_temperatures(filter->in.temperature, state);
    filter->in.settings[SETTING_LIN_VEL_STD] = (float)state->lin_vel_std;
    shield->command_age += shield->period;
    if (shield->command_age > COMMAND_LIFE) fill(filter->in.goal, NAN, 3);
    check_inputs(shield, state);
    run_filter(shield);
    spare_stops(shield);
    report(shield, result);
    safemind_explain(shield, result);
    return result->status;
}

#if SAFEMIND_HAS_POLICY
/* A command that is not finite reaches the policy as NaN, which then fails. */
static void act(safemind *shield, const safemind_state *state, const double command[3]) {
    struct safemind_policy *policy = &shield->policy;
    /* It is volatile as GCC 12's vectoriser would drop the rounding, in which a huge command becomes infinite. */
    const volatile float rounded[3] = {(float)command[0], (float)command[1], (float)command[2]};
    const double wanted[3] = {rounded[0], rounded[1], rounded[2]};
    const float *checked = shield->checks.out.checked_state;
    double offsets[SAFEMIND_JOINTS], allowed[3];
    pack(policy->in.state, COUNT(policy->in.state), state);
    safemind_joint_offsets(shield, offsets);
    for (int j = 0; j < SAFEMIND_JOINTS; j++) policy->in.state[STATE_JOINT_POS + j] -= (float)offsets[j];
    if (responds(shield, RESPONSE_ODOMETRY))
        memcpy(policy->in.state + STATE_BASE_LIN_VEL, checked + STATE_BASE_LIN_VEL, 3 * sizeof(float));
    safemind_filter_command(shield, wanted, allowed);
    narrow(policy->in.command, allowed, 3);
    if (!(isfinite(wanted[0]) && isfinite(wanted[1]) && isfinite(wanted[2]))) fill(policy->in.command, NAN, 3);
#if OBSERVES_LIMITS
    const int count = COUNT(safemind_model.observed_places);
    for (int i = 0; i < count; i++) policy->in.limits[i] = shield->filter.in.settings[safemind_model.observed_places[i]];
    read_temperatures(policy->in.limits + count, state);
#endif

    safemind_policy_run(policy);
    memcpy(policy->in.memory, policy->out.next_memory, sizeof policy->in.memory);
}

safemind_status safemind_step(safemind *shield, const safemind_state *state, const double command[3],
                              safemind_result *result) {
    double targets[SAFEMIND_JOINTS];
    if (shield->ticks_to_action < 0.5) {
        act(shield, state, command);
        shield->ticks_to_action += shield->ticks_per_action;
    }
    shield->ticks_to_action--;
    for (int j = 0; j < SAFEMIND_JOINTS; j++) targets[j] = shield->policy.out.unshielded_targets[j];
    return safemind_filter_targets(shield, state, targets, result);
}
#endif
