/* What the library's own files share. */
#ifndef SAFEMIND_INTERNAL_H
#define SAFEMIND_INTERNAL_H

#include "safemind.h"

#include <stdint.h>

#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))
#define ABSENT (-1) /* the place of a setting, or of a part of the memory, that this bundle's filter lacks */
#define TEXT_SIZE 128

struct safemind_limit {
    char name[SAFEMIND_NAME_SIZE];
    int place, size;     /* among the settings */
    int hard_place;      /* of the flag that keeps it from yielding */
    int rating;          /* its row in the motors' ratings */
    int may_be_lifted;   /* by a value of UNLIMITED or more */
    double most;         /* that could be meant of any quadruped */
    char too_large[TEXT_SIZE];
    char keepers[SAFEMIND_BARRIERS]; /* whether each barrier is needed to keep it */
};

/* If it has a figure, that goes between the two. */
struct safemind_cause {
    char opening[2 * TEXT_SIZE], closing[TEXT_SIZE];
};

#include "safemind_model.h"

/* The graphs' `in.memory`, and the filter's `in.goal`, `in.settings` and `in.enforced`, last from tick to tick. */
struct safemind {
    struct safemind_checks checks;
    struct safemind_filter filter;
#if SAFEMIND_HAS_POLICY
    struct safemind_policy policy;
    double ticks_per_action, ticks_to_action; /* the policy acts on the tick that is nearest to its time */
#endif
    double period, command_age, governed[3];
    int command_was_refused;
    char is_named[SAFEMIND_BARRIERS]; /* the barrier keeps a limit that the caller has set */
    void *allocation;
};

static inline float remembered(const safemind *shield, int part, int index) {
    return part == ABSENT ? 0 : shield->filter.in.memory[part + index];
}

/* The reference governor's. It falls while a limit is too tight for the gait. */
static inline double command_scale(const safemind *shield) { return 1.0f - remembered(shield, MEMORY_SLOWING, 0); }

void safemind_explain(const safemind *shield, safemind_result *result);

#endif
