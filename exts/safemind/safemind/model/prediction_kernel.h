// One robot's `predict` of prediction.py, step by step. prediction_kernel.py defines the arguments and the sizes.

enum { POS, VEL, DRIFT, KP, KD, TARGETS, QUEUE, MOBILITY = QUEUE + QUEUE_STEPS };
enum { ARRIVAL_POS, ARRIVAL_VEL, NEXT_POS, WINDOW, NEAR_IMPULSE, NEAR_MOMENT, FAR_IMPULSE, FAR_MOMENT };
// A table has a row for each joint: the value, its twelve gains, and padding that fills a vector register.
#ifdef __CUDA_ARCH__
typedef wp::vec_t<WIDTH, float> Row;
#else
typedef float Row __attribute__((ext_vector_type(WIDTH), aligned(4)));
#endif
struct Table { Row at[12]; };
typedef float Joints[12];
#define JOINTS(i) for (int i = 0; i < 12; i++)

const Joints *in = (const Joints *) &wp::index(given, robot, 0, 0), *mobility = in + MOBILITY;
Table *out = (Table *) &wp::index(tables, robot, 0, 0);
Table pos = {}, vel = {}, drift = {}, held = {}, impulse = {}, moment = {}, in_window = {}, resistance = {};
Joints stiffness, damping;
JOINTS(i) {
    const float kp = in[KP][i], kd = in[KD][i], yielding = 1 / (kd * (STEP / 2) + kp * (STEP * STEP / 6));
    stiffness[i] = kp * yielding, damping[i] = (kd + kp * (STEP / 2)) * yielding;
    pos.at[i][0] = in[POS][i], vel.at[i][0] = in[VEL][i], drift.at[i][0] = in[DRIFT][i];
    JOINTS(j) resistance.at[i][j] = mobility[i][j] + (i == j ? yielding : 0);
}
// Inverted in place, by Gauss and Jordan. It is positive definite, and so needs no pivoting.
JOINTS(i) {
    Joints column;
    JOINTS(j) column[j] = resistance.at[j][i], resistance.at[j][i] = i == j;
    const Row pivot = resistance.at[i] / column[i];
    JOINTS(j) resistance.at[j] = resistance.at[j] - pivot * column[j];
    resistance.at[i] = pivot;
}

// The new targets arrive at step 0.
for (int step = -QUEUE_STEPS; step < FAR_STEPS; step++) {
    float time = STEP, share = step > NEAR_STEPS ? 0 : wp::clamp((window - delay) / STEP - step, 0.f, 1.f);
    if (step < 0) {
        time = wp::clamp(delay - (QUEUE_STEPS + step) * STEP, 0.f, STEP), share = 1;
        JOINTS(i) held.at[i][0] = in[QUEUE + QUEUE_STEPS + step][i];
    } else if (step == 0) {
        out[ARRIVAL_POS] = pos, out[ARRIVAL_VEL] = vel;
        JOINTS(i) held.at[i][0] = in[TARGETS][i], held.at[i][i + 1] = 1;
    }
    Table kick = {}, response = {};
    JOINTS(j) {
        const Row pull = ((held.at[j] - pos.at[j]) * stiffness[j] - vel.at[j] * damping[j] - drift.at[j]) * time;
        JOINTS(i) kick.at[i] = kick.at[i] + pull * resistance.at[i][j];
    }
    JOINTS(j) JOINTS(i) response.at[i] = response.at[i] + kick.at[j] * mobility[i][j];
    JOINTS(i) {
        const Row gained = drift.at[i] * time + response.at[i];
        pos.at[i] = pos.at[i] + (vel.at[i] + gained * 0.5f) * time;
        moment.at[i] = moment.at[i] + (impulse.at[i] + kick.at[i] * 0.5f) * time;
        vel.at[i] = vel.at[i] + gained;
        impulse.at[i] = impulse.at[i] + kick.at[i];
        in_window.at[i] = in_window.at[i] + kick.at[i] * share;
    }
    if (step == 0) out[NEXT_POS] = pos;
    if (step == NEAR_STEPS - 1) out[NEAR_IMPULSE] = impulse, out[NEAR_MOMENT] = moment;
}
out[WINDOW] = in_window, out[FAR_IMPULSE] = impulse, out[FAR_MOMENT] = moment;
#undef JOINTS
