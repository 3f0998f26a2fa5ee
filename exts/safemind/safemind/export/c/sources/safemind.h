/* SafeMind's shield for a legged robot, in C99.
 *
 * Everything is in SI units and radians. Joints and feet are in the order of `safemind_robot`. Only `safemind_create`
 * allocates. Instances share nothing that changes, so each may have a thread of its own. */
#ifndef SAFEMIND_H
#define SAFEMIND_H

#define SAFEMIND_JOINTS 12
#define SAFEMIND_FEET 4
#define SAFEMIND_REASON_SIZE 1024
#define SAFEMIND_ESTIMATE_DELAY (-1.0)
/* The export puts its own sizes here. */

#ifdef __cplusplus
extern "C" {
#endif

typedef struct safemind safemind;

typedef enum safemind_status {
    SAFEMIND_OK = 0,
    SAFEMIND_RELAXED = 1,        /* filtered, but a barrier's condition could not be met */
    SAFEMIND_MAX_ITERATIONS = 2, /* within the hard bounds, but perhaps not the soft rows */
    SAFEMIND_INVALID_INPUT = 3   /* the targets only damp, the command is zero, or the setting is unchanged */
} safemind_status;

typedef struct safemind_description {
    char name[SAFEMIND_NAME_SIZE];
    char joint_names[SAFEMIND_JOINTS][SAFEMIND_NAME_SIZE];
    char foot_names[SAFEMIND_FEET][SAFEMIND_NAME_SIZE];
    char barrier_names[SAFEMIND_BARRIERS][SAFEMIND_NAME_SIZE];
    double default_joint_pos[SAFEMIND_JOINTS];
#if SAFEMIND_TERRAIN_POINTS
    double terrain_points[SAFEMIND_TERRAIN_POINTS][2]; /* ahead of the base and to its left, on the level */
#endif
} safemind_description;

extern const safemind_description safemind_robot;

typedef struct safemind_options {
    double kp[SAFEMIND_JOINTS], kd[SAFEMIND_JOINTS]; /* the gains that the actuators are given */
    double rate_hz;                                  /* of safemind_filter_targets or safemind_step */
    double risk;  /* the share of the time for which a barrier may move worse than its bound */
    double delay; /* from the filter to the actuators, or SAFEMIND_ESTIMATE_DELAY */
    int recovery; /* whether the backup policy may take the legs */
} safemind_options;

typedef struct safemind_state {
    double base_quat_wxyz[4];
    double base_lin_vel[3]; /* of the base's origin, base frame */
    double base_ang_vel[3]; /* base frame */
    double joint_pos[SAFEMIND_JOINTS];
    double joint_vel[SAFEMIND_JOINTS];
    int foot_contact[SAFEMIND_FEET];
    double lin_vel_std; /* the state estimator's doubt about base_lin_vel, or zero */
    /* The ground's height less the base's, at each of the terrain points. NaN is unknown, and NULL is no map. */
    const double *terrain_heights;
    /* What the actuators report, or NULL. With it the limits on torque, power and heat hold even if the gains are off. */
    const double *joint_torque;
    /* Each motor's, in degrees Celsius, or NULL. NaN, or exactly 0, is a missing reading. */
    const double *motor_temperature;
} safemind_state;

typedef struct safemind_result {
    double targets[SAFEMIND_JOINTS]; /* for the actuators; always finite */
    safemind_status status;
    int recovering;                     /* the backup policy is in control */
    int policy_failing;                 /* the policy gives NaN, or keeps needing the backup policy: stop the robot */
    int overloaded;                     /* a limit on the motors is broken even at a command of zero: lay the robot down */
    double barriers[SAFEMIND_BARRIERS]; /* negative is a violation; NaN while its inputs are doubted */
    double alpha[SAFEMIND_BARRIERS];    /* like kappa, NaN for a barrier that has none */
    double kappa[SAFEMIND_BARRIERS];
    double epistemic, aleatoric;       /* the variances of the model's error, in units of its typical size */
    char reason[SAFEMIND_REASON_SIZE]; /* why the shield is acting or refusing; empty when it is not */
} safemind_result;

/* Wherever there is a `why`, it may be NULL. Otherwise it is pointed at a constant text, which is empty on success. */

safemind_options safemind_default_options(void);
/* NULL `options` are the defaults. Returns NULL if it refuses them. */
safemind *safemind_create(const safemind_options *options, const char **why);
void safemind_destroy(safemind *shield);
/* Forget the gait, the ground, the risk, the motors' heat and the command. The limits stay. */
void safemind_reset(safemind *shield);

/* Such as "max_tilt". From the next tick, the barriers that keep this limit are enforced. */
safemind_status safemind_set_limit(safemind *shield, const char *name, double value, const char **why);
/* The same with a value for each joint: "max_torque", "max_joint_speed", "max_rms_torque" or "joint_margin". */
safemind_status safemind_set_joint_limits(safemind *shield, const char *name, const double values[SAFEMIND_JOINTS],
                                          const char **why);
/* A hard limit never yields to balance. */
safemind_status safemind_set_hard(safemind *shield, const char *name, int hard, const char **why);
/* Whether a barrier may correct the targets, or is only reported. The bounds on the torque always hold, and a barrier
 * that keeps a limit which you have set cannot be switched off. */
safemind_status safemind_set_enforced(safemind *shield, const char *barrier, int enforced, const char **why);

/* Around a policy of your own. At the policy's rate, give it `allowed`, and joint positions less the `offsets`.
 * A command is (vx, vy, yaw rate) in the base frame. */
safemind_status safemind_filter_command(safemind *shield, const double command[3], double allowed[3]);
void safemind_joint_offsets(const safemind *shield, double offsets[SAFEMIND_JOINTS]);
/* At `rate_hz`, with the policy's latest targets. */
safemind_status safemind_filter_targets(safemind *shield, const safemind_state *state,
                                        const double targets[SAFEMIND_JOINTS], safemind_result *result);

#if SAFEMIND_HAS_POLICY
/* At `rate_hz`. It does all three of the above, around the exported policy. */
safemind_status safemind_step(safemind *shield, const safemind_state *state, const double command[3],
                              safemind_result *result);
#endif

#ifdef __cplusplus
}
#endif

#endif
