// `steps` steps of one robot. physics.py declares the structs and the constants, and the variables `model`, `body`,
// `stored`, `blocks` and `owners`. Vectors are in the world's axes, and moments are about the base's origin.
//
// The mass matrix couples each leg only to the base, so its Cholesky factor is [K 0; Bᵀ L], with a 3 by 3 K for each leg.
// Contacts are solved by projected Gauss-Seidel in the velocities that this factor whitens, where each touches nine.
using wp::mat33, wp::vec3;
using vec6 = wp::vec_t<6, float>;
using mat36 = wp::mat_t<3, 6, float>;
using mat66 = wp::mat_t<6, 6, float>;
constexpr int SWEEPS = 5, SLIDES = 3;
constexpr float MARGIN = 0.015f, STOP_TIME = 0.01f, FASTEST_ESCAPE = 0.5f, DIVERGED = 1e4f;
Motion now = stored;

const auto vector = [](const float* v, int k = 0) { return vec3(v[3 * k], v[3 * k + 1], v[3 * k + 2]); };
const auto matrix = [&](const float* v, int k = 0) {
    v += 9 * k;
    return mat33(v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8]);
};
const auto store = [](float* to, int k, vec3 v) { for (int i = 0; i < 3; ++i) to[3 * k + i] = v[i]; };
const auto join = [](vec3 a, vec3 b) { return vec6({a[0], a[1], a[2], b[0], b[1], b[2]}); };
const auto swing = [](vec3 spin, vec3 spin_rate, vec3 arm) { return cross(spin_rate, arm) + cross(spin, cross(spin, arm)); };
const auto inverse_factor = [](auto m, int size) {  // of a positive definite matrix: lower triangular
    decltype(m) inverse;
    for (int i = 0; i < size; ++i) {
        inverse.data[i][i] = 1.0f;
        for (int k = 0; k < i; ++k) {
            float entry = 0.0f;
            for (int j = 0; j <= k; ++j) entry += inverse.data[k][j] * m.data[i][j];
            m.data[i][i] -= entry * entry;
            for (int j = 0; j <= k; ++j) inverse.data[i][j] -= entry * inverse.data[k][j];
        }
        const float scale = 1.0f / sqrtf(wp::max(m.data[i][i], 1e-9f));
        for (int j = 0; j <= i; ++j) inverse.data[i][j] *= scale;
    }
    return inverse;
};

struct Load {  // of some bodies: their inertia, and the wrench that keeps the generalised velocity as it is
    float mass;
    vec3 first_moment, force, moment;
    mat33 inertia;
    CUDA_CALLABLE void add(const Load& other) {
        mass += other.mass, first_moment += other.first_moment, inertia += other.inertia;
        force += other.force, moment += other.moment;
    }
};
struct Frame { mat33 turn; vec3 origin, spin, spin_rate, acceleration, velocity; };
const auto load_of = [&](int k, const Frame& frame, vec3 shift) {
    const float mass = model.masses[k] * body.mass_scales[k];
    const vec3 arm = mul(frame.turn, vector(model.centres, k) + shift), centre = frame.origin + arm;
    const mat33 own = mul(mul(frame.turn, matrix(model.inertias, k)), transpose(frame.turn)) * body.mass_scales[k];
    const vec3 force = (frame.acceleration + swing(frame.spin, frame.spin_rate, arm)) * mass;
    const vec3 moment = mul(own, frame.spin_rate) + cross(frame.spin, mul(own, frame.spin)) + cross(centre, force);
    const mat33 shifted = diag(vec3(dot(centre, centre))) - outer(centre, centre);
    return Load{mass, centre * mass, force, moment, own + shifted * mass};
};

struct Contact {
    float gap, friction, softness, escape;
    bool is_foot;
    vec3 normal, point, velocity, impulse;
    mat33 on_leg, mobility;
    mat36 on_base;
};
struct Leg { mat33 inverse; mat36 coupling; vec3 change, sole_velocity; Contact contacts[2]; };

// The two nearest of the foot's and the shank's spheres, each against the blocks that lie around the foot.
const auto collide = [&](Contact* nearest, vec3 place, vec3 knee, vec3 foot) {
    const float reach = model.foot_radius + MARGIN;
    int seen[6];
    nearest[0].gap = nearest[1].gap = MARGIN;
    nearest[0].impulse = nearest[1].impulse = vec3();  // NVIDIA's compiler leaves out the constructors of this array
    for (int probe = 0; probe < 6; ++probe) {
        const vec3 at = place + (probe == 5 ? knee : foot + vec3((probe == 1) - (probe == 2), (probe == 3) - (probe == 4), 0) * reach);
        const int row = wp::clamp(wp::cast_int((at[0] - model.origin[0]) / model.cell), 0, wp::cast_int(model.grid[0]) - 1);
        const int column = wp::clamp(wp::cast_int((at[1] - model.origin[1]) / model.cell), 0, wp::cast_int(model.grid[1]) - 1);
        const int number = seen[probe] = owners[(wp::cast_int(body.course) * wp::cast_int(model.grid[0]) + row) * wp::cast_int(model.grid[1]) + column];
        bool is_new = true;
        for (int earlier = 0; earlier < probe; ++earlier) is_new &= seen[earlier] != number;
        if (!is_new) continue;
        const Box& box = blocks[number];
        const mat33 turn = matrix(box.rotation);
        const vec3 half = vector(box.half);
        for (int sphere = 0; sphere < 4; ++sphere) {
            const float radius = model.foot_radius * (sphere % 3 ? 0.6f : 1.0f);
            const vec3 centre = foot + (knee - foot) * (sphere == 3 ? 1.0f : 0.25f * sphere);
            const vec3 local = mul(transpose(turn), place + centre - vector(box.centre));
            const vec3 outside = local - max(min(local, half), -half);
            const float distance = length(outside);
            const float gap = (distance > 1e-6f ? distance : wp::max(local[2] - half[2], -radius)) - radius;
            if (gap >= nearest[1].gap) continue;
            const bool is_first = gap < nearest[0].gap;
            if (is_first) nearest[1] = nearest[0];
            Contact& contact = nearest[is_first ? 0 : 1];
            contact.gap = gap, contact.is_foot = sphere == 0, contact.friction = body.friction * box.grip;
            contact.normal = mul(turn, distance > 1e-6f ? outside / distance : vec3(0, 0, 1));
            contact.point = centre - contact.normal * radius;
            // An implicit spring and damper, which may also close a gap within the step.
            const float stiffness = model.foot_load / wp::max(box.sink, body.sink);
            const float resistance = stiffness * STEP + sqrtf(stiffness * model.foot_load / GRAVITY);
            contact.softness = 1.0f / (STEP * resistance);
            contact.escape = gap > 0 ? -gap / STEP : wp::min(-gap * stiffness / resistance, FASTEST_ESCAPE);
        }
    }
};

// The impulse that stops a contact, or else lets it part or slide. `velocity` is under the present impulse.
const auto solve = [&](const Contact& contact, vec3 velocity) {
    const vec3 normal = contact.normal;
    velocity += normal * (contact.softness * dot(normal, contact.impulse) - contact.escape);
    vec3 impulse = contact.impulse - mul(inverse(contact.mobility * 1e2f), velocity) * 1e2f;
    float pressing = dot(normal, impulse);
    if (length(impulse - normal * pressing) <= contact.friction * pressing) return impulse;
    const float along = dot(normal, mul(contact.mobility, normal)), across = trace(contact.mobility) - along;
    impulse = contact.impulse;
    for (int slide = 0; slide < SLIDES; ++slide) {
        const float before = dot(normal, impulse);
        pressing = wp::max(before - dot(normal, velocity) / along, 0.0f);
        velocity += mul(contact.mobility, normal) * (pressing - before);
        const vec3 earlier = impulse - normal * before;
        vec3 rubbing = earlier - (velocity - normal * dot(normal, velocity)) / across;
        rubbing = rubbing * wp::min(1.0f, contact.friction * pressing / (length(rubbing) + 1e-9f));
        velocity += mul(contact.mobility, rubbing - earlier);
        impulse = rubbing + normal * pressing;
    }
    return impulse;
};

// Delayed PD targets through a DC motor, within the bounds on torque and power.
const auto age = [](auto& rows) { for (int i = sizeof rows / sizeof *rows - 1; i >= 12; --i) rows[i] = rows[i - 12]; };
const auto drive = [&]() {
    const float* targets = now.queue + 12 * wp::cast_int(body.delay);
    age(now.torques), age(now.joint_vels);
    float power = 1e-6f;
    for (int j = 0; j < 12; ++j) {
        const float wanted = body.kp[j] * (targets[j] - now.joint_pos[j]) - body.kd[j] * now.joint_vel[j];
        const float back = model.back_emf[j] * now.joint_vel[j];
        const float possible = wp::clamp(wanted, -model.stall[j] - back, model.stall[j] - back);
        now.torques[j] = wp::clamp(possible, -body.max_torque[j], body.max_torque[j]);
        power += wp::abs(now.torques[j] * now.joint_vel[j]);
    }
    for (int j = 0; j < 12; ++j) now.torques[j] *= wp::min(1.0f, body.max_power / power), now.joint_vels[j] = now.joint_vel[j];
    age(now.queue);
};

// Adds a leg to the base's load, Schur complement and whitened force.
const auto articulate = [&](int number, Leg& leg, Frame frame, Load& whole, mat66& schur, vec6& pull) {
    Load loads[3];
    vec3 axes[3], origins[3], linears[3], torque;
    const vec3 base_velocity = frame.velocity, base_spin = frame.spin;
    for (int k = 0; k < 3; ++k) {
        const int j = 3 * number + k;
        const vec3 arm = mul(frame.turn, vector(model.offsets, j));
        frame.acceleration += swing(frame.spin, frame.spin_rate, arm);
        frame.velocity += cross(frame.spin, arm);
        origins[k] = frame.origin += arm, axes[k] = mul(frame.turn, vector(model.axes, j));
        linears[k] = cross(origins[k], axes[k]);
        const mat33 about = skew(vector(model.axes, j));
        frame.turn += mul(frame.turn, about * sinf(now.joint_pos[j]) + mul(about, about) * (1.0f - cosf(now.joint_pos[j])));
        frame.spin_rate += cross(frame.spin, axes[k]) * now.joint_vel[j];
        frame.spin += axes[k] * now.joint_vel[j];
        loads[k] = load_of(j + 1, frame, vec3());
    }
    mat33 mass;
    for (int k = 2; k >= 0; --k) {
        const int j = 3 * number + k;
        const Load& load = loads[k];
        const vec3 momentum = linears[k] * load.mass + cross(axes[k], load.first_moment);
        const vec3 turning = mul(load.inertia, axes[k]) + cross(load.first_moment, linears[k]);
        for (int i = 0; i <= k; ++i) mass.data[k][i] = dot(linears[i], momentum) + dot(axes[i], turning);
        leg.coupling.set_row(k, join(momentum, turning));
        torque[k] = now.torques[j] - dot(linears[k], load.force) - dot(axes[k], load.moment);
        // With this much of the damping taken implicitly, a step acts like two of half its length.
        mass.data[k][k] += model.armature + body.kd[j] * STEP / 4;
        const float ahead = now.joint_pos[j] + now.joint_vel[j] * STOP_TIME;
        const float beyond = ahead - wp::clamp(ahead, model.stops[2 * j], model.stops[2 * j + 1]);
        if (beyond != 0.0f) {
            const float stiffness = 20.0f * mass.data[k][k] / (STEP * STOP_TIME);
            torque[k] -= stiffness * beyond, mass.data[k][k] *= 21.0f;
        }
        (k ? loads[k - 1] : whole).add(load);
    }
    leg.inverse = inverse_factor(mass, 3);
    leg.coupling = mul(leg.inverse, leg.coupling), leg.change = mul(leg.inverse, torque) * STEP;
    schur = schur - mul(transpose(leg.coupling), leg.coupling), pull = pull - mul(transpose(leg.coupling), leg.change);

    const vec3 foot = origins[2] + mul(frame.turn, vector(model.feet, number));
    store(now.foot_pos, number, vector(now.base_pos) + foot);
    leg.sole_velocity = frame.velocity + cross(frame.spin, foot - origins[2] - vec3(0, 0, model.foot_radius));
    collide(leg.contacts, vector(now.base_pos), origins[2], foot);
    for (Contact& contact : leg.contacts) {
        if (contact.gap >= MARGIN) continue;
        mat33 jacobian;
        for (int k = 0; k < 3; ++k) jacobian.set_row(k, linears[k] + cross(axes[k], contact.point));
        contact.on_leg = transpose(mul(leg.inverse, jacobian));
        contact.velocity = base_velocity + cross(base_spin, contact.point) + mul(transpose(jacobian), vector(now.joint_vel, number));
    }
};

// The deployment's velocity estimator, as its error. A foot that is trusted while it slips misleads it.
const auto estimate = [&](const Leg* legs) {
    vec3 error = vector(now.velocity_error) + vector(body.accel_bias) * STEP, misleading;
    const float variance = now.velocity_variance + VELOCITY_NOISE * STEP;
    float total = 0.0f;
    for (int k = 0; k < 4; ++k) {
        now.felt_force[k] += (now.foot_force[k] * body.force_gains[k] - now.felt_force[k]) * FORCE_SHARE;
        now.standing_for[k] = now.felt_force[k] > 4 * CONTACT_THRESHOLD * model.foot_load ? now.standing_for[k] + STEP : 0.0f;
        const float settled = wp::min(now.standing_for[k] / SETTLING_TIME, 1.0f);
        const float doubt = length_sq(legs[k].sole_velocity + error) / (4 * LEG_VARIANCE + 9 * variance);
        const float trust = settled * settled * wp::min(now.felt_force[k] / model.foot_load, 1.5f) / (1 + doubt * doubt);
        total += trust, misleading -= (legs[k].sole_velocity + error) * trust;
    }
    const float gain = variance / (variance * total + LEG_VARIANCE);
    store(now.velocity_error, 0, error + misleading * gain);
    now.velocity_variance = variance * (1 - gain * total);
};

for (int step = 0; step < steps; ++step) {
    drive();
    const float* q = now.base_quat_wxyz;
    wp::quat attitude(q[1], q[2], q[3], q[0]);
    const Frame base{quat_to_matrix(attitude), vec3(), vector(now.base_ang_vel_w), vec3(), vec3(0, 0, GRAVITY), vector(now.base_lin_vel_w)};
    Load whole = load_of(0, base, vector(body.com_shift));
    const vec3 push = vector(body.push), pushed_at = whole.first_moment / whole.mass;
    Leg legs[4];
    mat66 schur;
    vec6 change;
    for (int k = 0; k < 4; ++k) articulate(k, legs[k], base, whole, schur, change);
    const mat33 offset = skew(whole.first_moment);
    for (int i = 0; i < 3; ++i) {
        schur.data[i][i] += whole.mass;
        for (int j = 0; j < 3; ++j) schur.data[3 + i][j] += offset.data[i][j], schur.data[3 + i][3 + j] += whole.inertia.data[i][j];
    }
    const mat66 whitening = inverse_factor(schur, 6);
    change = mul(whitening, change + join(push - whole.force, cross(pushed_at, push) - whole.moment) * STEP);

    const auto apply = [&](Leg& leg, Contact& contact, vec3 impulse) {
        const vec3 more = impulse - contact.impulse;
        leg.change += mul(more, contact.on_leg), change += mul(more, contact.on_base), contact.impulse = impulse;
    };
    for (int k = 0; k < 8; ++k) {
        Leg& leg = legs[k / 2];
        Contact& contact = leg.contacts[k % 2];
        if (contact.gap >= MARGIN) continue;
        mat36 jacobian;
        for (int i = 0; i < 3; ++i) jacobian.set_row(i, join(vec3(i == 0, i == 1, i == 2), skew(-contact.point).get_row(i)));
        contact.on_base = mul(jacobian - mul(contact.on_leg, leg.coupling), transpose(whitening));
        contact.mobility = mul(contact.on_leg, transpose(contact.on_leg)) + mul(contact.on_base, transpose(contact.on_base))
            + outer(contact.normal, contact.normal) * contact.softness;
        apply(leg, contact, vector(now.impulses, k));
    }
    for (int sweep = 0; sweep < SWEEPS; ++sweep)
        for (Leg& leg : legs)
            for (Contact& contact : leg.contacts)
                if (contact.gap < MARGIN)
                    apply(leg, contact, solve(contact, contact.velocity + mul(contact.on_leg, leg.change) + mul(contact.on_base, change)));

    change = mul(change, whitening);
    const vec3 velocity = base.velocity + vec3(change[0], change[1], change[2]), spin = base.spin + vec3(change[3], change[4], change[5]);
    store(now.base_lin_vel_w, 0, velocity), store(now.base_ang_vel_w, 0, spin);
    store(now.base_pos, 0, vector(now.base_pos) + velocity * STEP);
    attitude = normalize(mul(wp::quat(spin * (STEP / 2), 1.0f), attitude));
    for (int i = 0; i < 4; ++i) now.base_quat_wxyz[i] = attitude[(i + 3) % 4];
    for (int k = 0; k < 4; ++k) {
        const Leg& leg = legs[k];
        const vec3 rates = vector(now.joint_vel, k) + mul(leg.change - mul(leg.coupling, change), leg.inverse);
        store(now.joint_vel, k, rates), store(now.joint_pos, k, vector(now.joint_pos, k) + rates * STEP);
        store(now.sole_vel, k, leg.sole_velocity);
        vec3 on_foot;
        for (int i = 0; i < 2; ++i) {
            store(now.impulses, 2 * k + i, leg.contacts[i].impulse);
            if (leg.contacts[i].gap < MARGIN && leg.contacts[i].is_foot) on_foot += leg.contacts[i].impulse;
        }
        now.foot_force[k] = length(on_foot) / STEP;
    }
    estimate(legs);
}

// One robot whose steps diverge must not end the training of thousands. It is put underground, which is a fall.
float size = length(vector(now.base_lin_vel_w)) + length(vector(now.base_ang_vel_w)) + length(vector(now.velocity_error));
for (int k = 0; k < 4; ++k) size += length(vector(now.joint_vel, k));
if (size < DIVERGED) stored = now;
else stored.base_pos[2] -= 1.0f;
