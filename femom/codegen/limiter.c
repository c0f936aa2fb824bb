/* Limiting within cells, over batches of LANES cells. A lane that needs nothing keeps its values to the last bit.

   The generated code above supplies the sizes, `Data` and the pointwise functions, which limiter.py describes. Only the
   first CHECKED components decide whether a state is admissible. */

#define EACH_NODE for (int n = 0; n < NODES; n++)
#define EACH(c, first, end) for (int c = first; c < (end); c++)
#define BISECTIONS 10
#define CLEAR_OF_ZERO 0.1 /* of the mean density */
#define UNEVEN 0.4 /* the least density at a cell's nodes over the greatest, below which it may near zero between them */

static vec state[NODES][SIZE], given[NODES][SIZE], smooth[NODES][SIZE], mean[SIZE], other[SIZE], point[SIZE];
static vec rough_checks[CHECKS][CHECKED], smooth_checks[CHECKS][CHECKED], bounds[BOUNDS], cell[CELL_INPUTS];
static const vec *shares;

INLINE int any(mask m) { long long found = 0; EACH_LANE found |= m[l]; return found != 0; }

static void average(vec values[NODES][SIZE], vec *result) {
  EACH(c, 0, SIZE) { vec sum = splat(0); EACH_NODE sum += shares[n] * values[n][c]; result[c] = sum; }
}

static void load(const Data *data, int batch, const double *values) {
  const double *from[LANES];
  EACH_LANE from[l] = values + (size_t)data->cells[batch * LANES + l] * NODES * SIZE;
  load_rows(NODES * SIZE, from, state[0]);
  EACH_LANE from[l] = data->inputs + (size_t)data->cells[batch * LANES + l] * CELL_INPUTS;
  load_rows(CELL_INPUTS, from, cell);
  shares = data->shares + (size_t)batch * NODES;
  average(state, mean);
}

static void store(const Data *data, int batch, double *values) {
  double *to[LANES];
  EACH_LANE to[l] = values + (size_t)data->cells[batch * LANES + l] * NODES * SIZE;
  store_rows(NODES * SIZE, state[0], to);
}

/* A filter keeps the mean on the reference cell. This restores it on a cell that is not an affine image of that. */
static void filter(const double *table, const int keeps_mean) {
  contract(NODES, SIZE, NODES, table, state[0], SIZE, smooth[0], SIZE, 0);
  average(smooth, other);
  EACH_NODE EACH(c, 0, SIZE) smooth[n][c] += (keeps_mean ? mean[c] : splat(0)) - other[c];
}

INLINE mask passes(const Data *data, vec *values) {
  vec failed;
  violates(data->k, values, bounds, &failed);
  return failed == 0;
}

/* Gives the mean an admissible state, and flattens cells that are empty. */
static mask repair_mean(const Data *data) {
  vec flags[2], share = splat(0);
  mask changed = {0};
  for (double next = 1.0 / 64; next < 3; next *= 2) {
    repaired(data->k, mean, cell, &share, other, flags);
    bounded(data->k, other, cell, bounds);
    const mask failed = ~passes(data, other) & (flags[1] == 0);
    changed |= (flags[0] != 0) | (share > 0);
    if (!any(failed)) break;
    share = blend(failed, splat(next < 1 ? next : 1), share);
  }
  if (!any(changed)) return changed;
  EACH(c, 0, SIZE) other[c] = blend(changed, other[c], mean[c]);
  EACH_NODE EACH(c, FIRST_POSITIVE, SIZE)
    state[n][c] = blend(changed, other[c] + blend(flags[1] != 0, splat(0), state[n][c] - mean[c]), state[n][c]);
  memcpy(mean, other, sizeof mean);
  return changed;
}

static mask damp_shocks(const Data *data) {
  static vec velocity[NODES][WATCHED], modes[NODES][WATCHED];
  vec sizes[2] = {0}, share;
  EACH_NODE watched(data->k, state[n], mean, velocity[n]);
  contract(TOP_MODES, WATCHED, NODES, data->top_modes, velocity[0], WATCHED, modes[0], WATCHED, 0);
  EACH(m, 0, TOP_MODES) EACH(c, 0, WATCHED) sizes[0] += modes[m][c] * modes[m][c];
  damping(data->k, mean, cell, sizes, &share);
  if (!any(share > 0)) return (mask){0};
  contract(NODES - 1, WATCHED, NODES, data->variation, velocity[0], WATCHED, modes[0], WATCHED, 0);
  EACH(m, 0, NODES - 1) EACH(c, 0, WATCHED) sizes[1] += modes[m][c] * modes[m][c];
  damping(data->k, mean, cell, sizes, &share);
  if (!any(share > 0)) return (mask){0};
  filter(data->viscosity, 0);
#if FIRST_POSITIVE > 0
  EACH_NODE EACH(c, 0, FIRST_POSITIVE) state[n][c] -= blend(share > 0, share * smooth[n][c], splat(0));
#else /* only what varies per particle: smoothing the density would move charge, and upset equilibria */
  EACH(c, 1, SIZE) {
    const vec per_particle = mean[c] / mean[0];
    EACH_NODE state[n][c] -= blend(share > 0, share * (smooth[n][c] - per_particle * smooth[n][0]), splat(0));
  }
#endif
  return share > 0;
}

/* Takes the state towards its smoothed self, and if that is not enough on to its mean, until it is admissible. */
static mask make_admissible(const Data *data) {
  mask failed = {0}, still = {0};
  contract(CHECKS, CHECKED, NODES, data->checks, state[0], SIZE, rough_checks[0], CHECKED, 0);
  mask keeps = {0}; /* its density, which is far from zero, so that no charge moves and no point counts as sparse */
#if FIRST_POSITIVE == 0
  keeps = mean[0] > 0;
  EACH(q, 0, CHECKS) keeps &= rough_checks[q][0] > CLEAR_OF_ZERO * mean[0];
  bounds[0] = blend(keeps, splat(0), bounds[0]);
#endif
  EACH(q, 0, CHECKS) failed |= ~passes(data, rough_checks[q]);
  if (!any(failed)) return failed;
  filter(data->smoothing, 1);
  vec per_particle[SIZE] = {0};
#if FIRST_POSITIVE == 0
  EACH(c, 0, SIZE) per_particle[c] = blend(keeps, mean[c] / mean[0], splat(0));
  EACH_NODE {
    const vec moved = smooth[n][0] - state[n][0];
    EACH(c, 1, SIZE) smooth[n][c] -= per_particle[c] * moved;
    smooth[n][0] = blend(keeps, state[n][0], smooth[n][0]);
  }
#endif
#define FLAT(values, c) blend(keeps, c ? per_particle[c] * values[0] : values[0], mean[c])
  contract(CHECKS, CHECKED, NODES, data->checks, smooth[0], SIZE, smooth_checks[0], CHECKED, 0);
  EACH(q, 0, CHECKS) still |= ~passes(data, smooth_checks[q]) & failed;

  vec share = splat(0);
  EACH(q, 0, CHECKS) {
    vec from[CHECKED], step[CHECKED], low = splat(0), high = splat(1);
    EACH(c, 0, CHECKED) {
      from[c] = blend(still, smooth_checks[q][c], rough_checks[q][c]);
      step[c] = blend(still, FLAT(smooth_checks[q], c), smooth_checks[q][c]) - from[c];
    }
    const mask here = ~passes(data, from) & failed;
    if (!any(here)) continue;
    EACH(i, 0, BISECTIONS) { /* each point on its own, so that their order does not matter */
      const vec middle = (low + high) / 2;
      EACH(c, 0, CHECKED) point[c] = from[c] + middle * step[c];
      const mask good = passes(data, point);
      low = blend(good, low, middle), high = blend(good, middle, high);
    }
    share = blend(here, vec_maximum(share, high), share);
  }
  EACH_NODE EACH(c, FIRST_POSITIVE, SIZE) {
    const vec from = blend(still, smooth[n][c], state[n][c]), to = blend(still, FLAT(smooth[n], c), smooth[n][c]);
    state[n][c] = blend(failed, to + (1 - share) * (from - to), state[n][c]);
  }
  return failed;
}

static mask thin_out(const Data *data) {
  vec thin = splat(0);
  if (THINS) is_thin(data->k, mean, cell, &thin);
  if (any(thin != 0)) EACH_NODE {
    thinned(data->k, state[n], point);
    EACH(c, 0, SIZE) state[n][c] = blend(thin != 0, point[c], state[n][c]);
  }
  return thin != 0;
}

#if FIRST_POSITIVE > 0
/* The leading components are per particle, so a constant is added to keep their integrals with the density. */
static void keep_momentum(const Data *data, int batch, mask changed) {
  static vec before[POINTS][SIZE], after[POINTS][SIZE];
  const vec *weights = data->weights + (size_t)batch * POINTS;
  contract(POINTS, SIZE, NODES, data->basis, given[0], SIZE, before[0], SIZE, 0);
  contract(POINTS, SIZE, NODES, data->basis, state[0], SIZE, after[0], SIZE, 0);
  EACH(c, 0, FIRST_POSITIVE) {
    vec mass = splat(0), loss = splat(0);
    EACH(q, 0, POINTS) {
      const vec was = before[q][FIRST_POSITIVE], is = after[q][FIRST_POSITIVE];
      mass += weights[q] * (vec_absolute(is) + vec_maximum(-was, splat(0))); /* bounds it if the cell is nearly empty */
      loss += weights[q] * (was * (before[q][c] - mean[c]) - is * (after[q][c] - mean[c]));
    }
    EACH_NODE state[n][c] += blend(changed & (mass > 0), loss / mass, splat(0));
  }
}
#endif

/* Stores a batch in `copy`, which gets all the other values first if it is not yet `*result`. */
static void store_in_copy(const Data *data, int batch, const double **result, double *copy) {
  if (*result != copy) memcpy(copy, *result, sizeof(double) * data->counts[0] * NODES * SIZE);
  *result = copy;
  store(data, batch, copy);
}

/* Returns the limited values: those given if no cell changes, and otherwise `copy`, which may be the same array.
   Writes for each cell 0 if it is unchanged, 2 if its mean was repaired, and otherwise 1. A changed cell also gets its
   greatest signal speed. */
const double *limit(const Data *data, const double *values, double *copy) {
  EACH(batch, 0, data->counts[1]) {
    load(data, batch, values);
    memcpy(given, state, sizeof given);
    const mask repaired = repair_mean(data), shocked = damp_shocks(data);
    mask changed = repaired | shocked | make_admissible(data);
#if FIRST_POSITIVE > 0
    if (any(changed)) keep_momentum(data, batch, changed);
#endif
    changed |= thin_out(data);
    mask differs = {0};
    if (any(changed)) EACH_NODE EACH(c, 0, SIZE) differs |= state[n][c] != given[n][c];
    EACH_LANE data->changed[data->cells[batch * LANES + l]] = differs[l] ? 1 - repaired[l] : 0;
    if (!any(differs)) continue;
    store_in_copy(data, batch, &values, copy);
    vec fastest = splat(0), here;
    EACH_NODE speed(data->k, state[n], &here), fastest = vec_maximum(fastest, here);
    EACH_LANE data->speeds[data->cells[batch * LANES + l]] = fastest[l];
  }
  return values;
}

/* Sums up the changed cells: their number, the mass that has moved, and the repairs. Then the greatest rate at which
   signals cross one whose mean density is not tenuous. */
void tally(const Data *data, const double *before, const double *after, const double *means) {
  double *sums = memset(data->sums, 0, 4 * sizeof(double));
  EACH(i, 0, data->counts[0]) if (data->changed[i]) {
    sums[0] += 1, sums[2] += data->changed[i] > 1;
    for (size_t n = (size_t)i * NODES; n < (size_t)(i + 1) * NODES; n++)
      sums[1] += fabs((after[n * SIZE + FIRST_POSITIVE] - before[n * SIZE + FIRST_POSITIVE]) * data->node_weights[n]) / 2;
    if (means[i] >= TENUOUS * data->inputs[i * CELL_INPUTS + PEAK])
      sums[3] = fmax(sums[3], data->speeds[i] * data->stiffness[i]);
  }
}

/* Returns a stage's values, made admissible in the cells whose density nears zero, in the manner of `limit`.
   Between its nodes a polynomial can dip far below them, so all uneven cells are looked at. */
const double *limit_stage(const Data *data, const double *values, double *copy) {
  EACH(batch, 0, data->counts[1]) {
    const int *cells = data->cells + batch * LANES;
    vec least = splat(INFINITY), most = splat(-INFINITY), v;
    EACH_NODE {
      EACH_LANE v[l] = values[((size_t)cells[l] * NODES + n) * SIZE];
      least = vec_minimum(least, v), most = vec_maximum(most, v);
    }
    EACH_LANE v[l] = data->inputs[(size_t)cells[l] * CELL_INPUTS + PEAK];
    const mask marked = (least < UNEVEN * most) | (least < TENUOUS * v);
    if (!any(marked)) continue;
    load(data, batch, values);
    memcpy(given, state, sizeof given);
    mask changed = repair_mean(data);
    changed |= make_admissible(data);
    changed |= thin_out(data);
    if (!any(changed & marked)) continue;
    EACH_NODE EACH(c, 0, SIZE) state[n][c] = blend(marked, state[n][c], given[n][c]);
    store_in_copy(data, batch, &values, copy);
  }
  return values;
}

/* Adds the last of a cell's inputs times the direction of heating, in the marked cells. Then writes their energy, and
   its derivative along that direction. */
void heat(const Data *data, double *values) {
  static vec at_points[POINTS][SIZE];
  EACH(batch, 0, data->counts[1]) {
    int needed = 0;
    EACH_LANE needed |= data->changed[data->cells[batch * LANES + l]];
    if (!needed) continue;
    load(data, batch, values);
    const vec amount = cell[CELL_INPUTS - 1];
    if (any(amount != 0)) {
      EACH_NODE {
        heating(data->k, state[n], mean, point);
        EACH(c, 0, SIZE) state[n][c] += blend(amount != 0, amount * point[c], splat(0));
      }
      store(data, batch, values);
    }
    vec sums[2] = {0}, terms[2];
    contract(POINTS, SIZE, NODES, data->basis, state[0], SIZE, at_points[0], SIZE, 0);
    EACH(q, 0, POINTS) {
      energies(data->k, at_points[q], mean, terms);
      EACH(i, 0, 2) sums[i] += data->weights[(size_t)batch * POINTS + q] * terms[i];
    }
    EACH_LANE EACH(i, 0, 2) data->energies[2 * data->cells[batch * LANES + l] + i] = sums[i][l];
  }
}
