/* Making a shield, and changing what it enforces. */
#include "safemind_internal.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define CACHE_LINE 64 /* bytes */
#define NO_SUCH_LIMIT "there is no such limit. Choose from: " LIMIT_NAMES
#define WORDS(text) #text
#define SPELLED(number) WORDS(number)

static int is_within(double value, double low, double high) { return value >= low && value <= high; }

static safemind_status answer(const char *refusal, const char **why) {
    if (why) *why = refusal ? refusal : "";
    return refusal ? SAFEMIND_INVALID_INPUT : SAFEMIND_OK;
}

safemind_options safemind_default_options(void) { return safemind_model.options; }

static int has_trained_gains(const safemind_options *options) {
    for (int j = 0; j < SAFEMIND_JOINTS; j++) {
        const double kp = options->kp[j], most_kd = fmax(kp * MOST_TRAINED_KD_OVER_KP, MOST_TRAINED_KD);
        if (!is_within(kp, LEAST_TRAINED_KP, MOST_TRAINED_KP) ||
            !is_within(options->kd[j], kp * LEAST_TRAINED_KD_OVER_KP, most_kd))
            return 0;
    }
    return 1;
}

static int has_exported_gains(const safemind_options *options) {
    for (int j = 0; j < SAFEMIND_JOINTS; j++)
        if (options->kp[j] != safemind_model.options.kp[j] || options->kd[j] != safemind_model.options.kd[j]) return 0;
    return 1;
}

static const char *refusal_of(const safemind_options *options) {
    for (int j = 0; j < SAFEMIND_JOINTS; j++) {
        if (!is_within(options->kp[j], LEAST_KP, FLT_MAX)) return "each kp must be at least " SPELLED(LEAST_KP);
        if (!is_within(options->kd[j], 0, FLT_MAX)) return "each kd must be at least 0";
    }
    if (!is_within(options->rate_hz, LEAST_RATE, MOST_RATE))
        return "rate_hz must be from " SPELLED(LEAST_RATE) " to " SPELLED(MOST_RATE);
#if SAFEMIND_HAS_POLICY
    if (options->rate_hz < POLICY_RATE) return "rate_hz must be at least the policy's " SPELLED(POLICY_RATE) " Hz";
#endif
    if (!is_within(options->risk, LEAST_RISK, MOST_RISK))
        return "risk must be from " SPELLED(LEAST_RISK) " to " SPELLED(MOST_RISK);
    if (options->delay != SAFEMIND_ESTIMATE_DELAY) {
        if (SETTING_DELAY == ABSENT)
            return "this filter is of format 1, and knows no delay: export its checkpoint again";
        if (!is_within(options->delay, 0, LONGEST_DELAY))
            return "delay must be from 0 to " SPELLED(LONGEST_DELAY) " s, or SAFEMIND_ESTIMATE_DELAY";
    }
    if (options->recovery && !HAS_BACKUP) return "this shield has no backup policy, so recovery cannot be switched on";
    if (options->recovery && !has_trained_gains(options))
        return "the backup policy was not trained with such gains: set recovery to 0, for a shield that enforces limits but "
               "does not catch a fall";
    return NULL;
}

static void set(safemind *shield, int place, double value) {
    if (place != ABSENT) shield->filter.in.settings[place] = (float)value;
}

static void configure(safemind *shield, const safemind_options *options) {
    memcpy(shield->filter.in.settings, safemind_model.settings, sizeof safemind_model.settings);
    memcpy(shield->filter.in.enforced, safemind_model.enforced, sizeof safemind_model.enforced);
    memcpy(shield->checks.in.settings, safemind_model.check_settings, sizeof safemind_model.check_settings);
    shield->period = 1 / options->rate_hz;
    shield->checks.in.settings[CHECK_DT] = (float)shield->period;
    for (int j = 0; j < SAFEMIND_JOINTS; j++) {
        set(shield, SETTING_KP + j, options->kp[j]);
        set(shield, SETTING_KD + j, options->kd[j]);
        shield->checks.in.settings[CHECK_KP + j] = (float)options->kp[j];
        shield->checks.in.settings[CHECK_KD + j] = (float)options->kd[j];
    }
    set(shield, SETTING_DT, shield->period);
    set(shield, SETTING_RISK, options->risk);
    set(shield, SETTING_DELAY, options->delay);
    set(shield, SETTING_RECOVERY, options->recovery != 0);
    /* The learned correction to the model knows the backup policy's gains, and those of the bundle's own policy. */
    if (!has_trained_gains(options) && !has_exported_gains(options)) set(shield, SETTING_RESIDUAL, 0);
#if SAFEMIND_HAS_POLICY
    shield->ticks_per_action = options->rate_hz / POLICY_RATE;
#endif
}

safemind *safemind_create(const safemind_options *options, const char **why) {
    if (!options) options = &safemind_model.options;
    if (answer(refusal_of(options), why) != SAFEMIND_OK) return NULL;
    char *allocation = malloc(sizeof(safemind) + CACHE_LINE);
    if (!allocation) {
        answer("there is not enough memory", why);
        return NULL;
    }
    safemind *shield = (void *)(allocation + CACHE_LINE - (uintptr_t)allocation % CACHE_LINE);
    memset(shield, 0, sizeof *shield); /* which also spares the first tick its page faults */
    shield->allocation = allocation;
    configure(shield, options);
    safemind_reset(shield);
    return shield;
}

void safemind_destroy(safemind *shield) {
    if (shield) free(shield->allocation);
}

static const struct safemind_limit *limit_named(const char *name) {
    for (int n = 0; name && n < COUNT(safemind_model.limits); n++)
        if (!strcmp(name, safemind_model.limits[n].name)) return &safemind_model.limits[n];
    return NULL;
}

static const char *refusal_of_limit(const struct safemind_limit *limit, const double values[SAFEMIND_JOINTS]) {
    if (!limit) return NO_SUCH_LIMIT;
    if (limit->place == ABSENT) return "this filter is of an earlier format, and lacks that limit: export its checkpoint again";
    for (int j = 0; j < SAFEMIND_JOINTS; j++) {
        if (!is_within(values[j], DBL_MIN, DBL_MAX)) return "a limit must be a positive number";
        if (limit->may_be_lifted && values[j] >= UNLIMITED) continue;
        if (values[j] > limit->most) return limit->too_large;
        if (limit->rating != ABSENT && values[j] > safemind_model.ratings[limit->rating][j])
            return safemind_model.above_rating[j];
    }
    return NULL;
}

static safemind_status set_each(safemind *shield, const struct safemind_limit *limit, const double *values, const char **why) {
    if (answer(refusal_of_limit(limit, values), why) != SAFEMIND_OK) return SAFEMIND_INVALID_INPUT;
    for (int j = 0; j < limit->size; j++) set(shield, limit->place + j, fmin(values[j], UNLIMITED));
    for (int b = 0; b < SAFEMIND_BARRIERS; b++)
        if (limit->keepers[b]) shield->filter.in.enforced[b] = shield->is_named[b] = 1;
    return SAFEMIND_OK;
}

safemind_status safemind_set_limit(safemind *shield, const char *name, double value, const char **why) {
    double values[SAFEMIND_JOINTS];
    for (int j = 0; j < SAFEMIND_JOINTS; j++) values[j] = value;
    return set_each(shield, limit_named(name), values, why);
}

safemind_status safemind_set_joint_limits(safemind *shield, const char *name, const double values[SAFEMIND_JOINTS],
                                          const char **why) {
    const struct safemind_limit *limit = limit_named(name);
    if (limit && limit->size != SAFEMIND_JOINTS) return answer("this filter takes one number for that limit", why);
    return set_each(shield, limit, values, why);
}

safemind_status safemind_set_hard(safemind *shield, const char *name, int hard, const char **why) {
    const struct safemind_limit *limit = limit_named(name);
    if (limit) set(shield, limit->hard_place, hard != 0);
    return answer(limit ? NULL : NO_SUCH_LIMIT, why);
}

safemind_status safemind_set_enforced(safemind *shield, const char *barrier, int enforced, const char **why) {
    for (int b = 0; barrier && b < SAFEMIND_BARRIERS; b++)
        if (!strcmp(barrier, safemind_robot.barrier_names[b])) {
            if (!enforced && shield->is_named[b])
                return answer("that barrier keeps a limit that has been set, so it stays enforced", why);
            shield->filter.in.enforced[b] = enforced != 0;
            return answer(NULL, why);
        }
    return answer("there is no such barrier. Choose from: " BARRIER_NAMES, why);
}
