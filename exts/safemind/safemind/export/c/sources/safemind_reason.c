/* What one tick of the filter did, in words. */
#include "safemind_internal.h"

#include <math.h>
#include <string.h>

/* What does not fit is cut off. */
static void append(char *reason, const char *text) { strncat(reason, text, SAFEMIND_REASON_SIZE - 1 - strlen(reason)); }

static void say(char *reason, const char *clause) {
    if (*reason) append(reason, "; ");
    append(reason, clause);
}

static void list_barriers(char *reason, const char *opening, const int listed[SAFEMIND_BARRIERS]) {
    for (int b = 0, count = 0; b < SAFEMIND_BARRIERS; b++) {
        if (!listed[b]) continue;
        if (count++)
            append(reason, ", ");
        else
            say(reason, opening);
        append(reason, safemind_robot.barrier_names[b]);
    }
}

/* Rounded, and at least 0. The printf family may allocate. */
static void append_number(char *reason, double value) {
    char digits[8] = "";
    int place = COUNT(digits) - 1, rest = (int)nearbyint(fmin(fmax(value, 0), 1e6));
    do digits[--place] = (char)('0' + rest % 10);
    while (rest /= 10);
    append(reason, digits + place);
}

static void describe_doubts(const safemind *shield, safemind_result *result) {
    double sum = 0;
    for (int s = 0; s < SIGNALS; s++) {
        const int cause = (int)shield->checks.out.causes[s];
        if (!cause) continue;
        const struct safemind_cause *words = &safemind_model.causes[safemind_model.first_cause[s] + cause - 1];
        say(result->reason, words->opening);
        if (*words->closing) append_number(result->reason, shield->checks.out.figures[s]);
        append(result->reason, words->closing);
    }
    if (result->status == SAFEMIND_INVALID_INPUT) return;
    for (int j = 0; j < SAFEMIND_JOINTS; j++) sum += shield->filter.in.targets[j];
    if (!isfinite(sum)) say(result->reason, REASON_NO_TARGETS);
}

static void describe_correction(const safemind *shield, safemind_result *result) {
    int broken[SAFEMIND_BARRIERS], binding[SAFEMIND_BARRIERS], is_at_stop = 0;
    for (int j = 0; j < SAFEMIND_JOINTS; j++) is_at_stop |= result->targets[j] != shield->filter.out.safe_targets[j];
    for (int b = 0; b < SAFEMIND_BARRIERS; b++) {
        const int is_enforced = shield->filter.in.enforced[b] != 0 || b == TORQUE_BARRIER;
        broken[b] = is_enforced && result->barriers[b] < -ROUNDING;
        binding[b] = shield->filter.out.binding[b] != 0 && !broken[b];
    }
    if (result->policy_failing) say(result->reason, REASON_FAILING);
    if (result->recovering) say(result->reason, REASON_RECOVERING);
    list_barriers(result->reason, "cannot hold ", broken);
    list_barriers(result->reason, "correcting for ", binding);
    if (is_at_stop) say(result->reason, REASON_AT_STOP);
    if (command_scale(shield) < 1) {
        say(result->reason, "slowing the command to ");
        append_number(result->reason, 100 * command_scale(shield));
        append(result->reason, "% to spare the motors");
    }
}

void safemind_explain(const safemind *shield, safemind_result *result) {
    result->reason[0] = 0;
    describe_doubts(shield, result);
    if (result->status == SAFEMIND_INVALID_INPUT)
        say(result->reason, REASON_INVALID_INPUT);
    else if (result->status == SAFEMIND_MAX_ITERATIONS)
        say(result->reason, REASON_MAX_ITERATIONS);
    else
        describe_correction(shield, result);
    if (shield->command_was_refused) say(result->reason, REASON_UNSOUND_COMMAND);
}
