/* Integrals over batches of LANES cells: volume terms, facet terms, fields' loads and inverse mass in one pass.

   Each cell computes the flux through its own facets, so no batch writes to another's rate. The generated code above
   supplies the sizes, `Data`, the pointwise functions and the macros that unroll over fields and walls. */

#define ROW AT_LEAST_ONE(SIZE)
#define GEOMETRY_POINTS (AFFINE ? 1 : POINTS)
#define FACET_GEOMETRY_POINTS (AFFINE ? 1 : FACET_POINTS)

static vec state[NODES][ROW], rate[NODES][ROW];
static vec values[POINTS][ROW], slopes[POINTS][DIMENSION][AT_LEAST_ONE(DIFFERENTIATED)];
static vec sources[POINTS][ROW], fluxes[POINTS][DIMENSION][ROW], outflows[FACETS][FACET_POINTS][ROW];
static vec fields[AT_LEAST_ONE(3 * FIELDS)][POINTS], loads[AT_LEAST_ONE(3 * FIELDS)][POINTS];
static vec coupled_nodes[AT_LEAST_ONE(NODES * COUPLED)], coupled[POINTS][AT_LEAST_ONE(COUPLED)];
static vec unknowns[AT_LEAST_ONE(FIELD_DOFS)];

#define COUPLED_AT(number, first, size, points, basis, result) { \
  const double *from[LANES]; \
  EACH_LANE from[l] = data->coupled[number] + (size_t)data->cells[(size_t)batch * LANES + l] * NODES * size; \
  load_rows(NODES * size, from, coupled_nodes); \
  contract(points, size, NODES, basis, coupled_nodes, size, &result[0][first], COUPLED, 0); \
}
#define READ_COUPLED(number, first, size) COUPLED_AT(number, first, size, POINTS, data->basis, coupled)

#define READ_PART(field, part, row, components, first, dofs, all) \
  gather(dofs, data->field##_dofs + ((size_t)batch * all + first) * LANES, data->field, unknowns); \
  contract(components * POINTS, 1, dofs, data->field##_table##part, unknowns, 1, fields[row], 1, 0);

#define TEST_PART(field, part, row, components, first, dofs, all) \
  contract(dofs, 1, components * POINTS, data->field##_transposed##part, loads[row], 1, unknowns, 1, 0); \
  scatter_add(dofs, data->field##_dofs + ((size_t)batch * all + first) * LANES, unknowns, data->field##_load);

static void volume_terms(const Data *data, int batch, vec *totals) {
  contract(POINTS, SIZE, NODES, data->basis, state[0], ROW, values[0], ROW, 0);
  contract(POINTS * DIMENSION, DIFFERENTIATED, NODES, data->basis_gradient, state[0], ROW, slopes[0][0],
           DIFFERENTIATED, 0);
  EACH_COUPLED(READ_COUPLED)
  READ_PARTS(READ_PART)
  for (int q = 0; q < POINTS; q++) {
    vec weight = data->present[batch] * data->weights[q];
    at_point(data->k, values[q], coupled[q], slopes[q][0], &fields[0][q],
             data->geometry + ((size_t)batch * GEOMETRY_POINTS + (AFFINE ? 0 : q)) * GEOMETRY,
             data->stored + ((size_t)batch * POINTS + q) * STORED, &weight,
             sources[q], fluxes[q][0], &loads[0][q], totals);
  }
  TESTED_PARTS(TEST_PART)
}

#if HAS_FACETS
static vec near_nodes[FACET_NODES][SIZE], far_nodes[FACET_NODES][SIZE];
static vec near[FACET_POINTS][SIZE], far[FACET_POINTS][SIZE], image[SIZE];
static vec on_wall[FACET_POINTS][AT_LEAST_ONE(COUPLED)];

#define READ_ON_WALL(number, first, size) \
  COUPLED_AT(number, first, size, FACET_POINTS, data->facet_basis + facet * FACET_POINTS * NODES, on_wall)

#define ON_WALL(number, body) { \
  mask here; long long any = 0; \
  EACH_LANE any |= here[l] = -(wall[l] == number); \
  if (any) for (int q = 0; q < FACET_POINTS; q++) { body } \
}
#define NORMAL (geometry + (AFFINE ? 0 : q) * (DIMENSION + 2))
#define PUT_OUTSIDE(number) ON_WALL(number, \
  outside##number(data->k, near[q], on_wall[q], NORMAL, stored + q * FACET_STORED, image); \
  for (int c = 0; c < SIZE; c++) far[q][c] = blend(here, image[c], far[q][c]);)
#define FINISH_WALL(number) ON_WALL(number, \
  vec weight = blend(here, data->present[batch] * data->facet_weights[q], splat(0)); \
  memcpy(image, out[q], sizeof image); \
  finish##number(data->k, near[q], on_wall[q], far[q], out[q], NORMAL, stored + q * FACET_STORED, &weight, image, \
                 totals); \
  for (int c = 0; c < SIZE; c++) out[q][c] = blend(here, image[c], out[q][c]);)

static void facet_terms(const Data *data, const double *owned, int batch, int facet, vec *totals) {
  const size_t side = (size_t)batch * FACETS + facet;
  const int *wall = data->walls + side * LANES;
  vec *geometry = data->facet_geometry + side * FACET_GEOMETRY_POINTS * (DIMENSION + 2);
  vec *stored = data->facet_stored + side * FACET_POINTS * FACET_STORED;
  vec (*out)[SIZE] = outflows[facet];

  const double *cells[LANES];
  const int *nodes[LANES];
  EACH_LANE {
    const ptrdiff_t cell = data->neighbours[side * LANES + l], ghost = cell - data->cell_count[0];
    cells[l] = ghost < 0 ? owned + cell * NODES * SIZE : data->ghosts + ghost * NODES * SIZE;
    nodes[l] = data->facet_nodes + data->neighbour_facets[side * LANES + l] * FACET_NODES;
  }
  for (int n = 0; n < FACET_NODES; n++) {
    const double *rows[LANES];
    EACH_LANE rows[l] = cells[l] + nodes[l][n] * SIZE;
    load_rows(SIZE, rows, far_nodes[n]);
    const vec *own = state[data->facet_nodes[facet * FACET_NODES + n]];
    for (int c = 0; c < SIZE; c++) near_nodes[n][c] = own[c];
  }
  contract(FACET_POINTS, SIZE, FACET_NODES, data->trace, near_nodes[0], SIZE, near[0], SIZE, 0);
  contract(FACET_POINTS, SIZE, FACET_NODES, data->trace, far_nodes[0], SIZE, far[0], SIZE, 0);

  int walled = 0;
  EACH_LANE walled |= wall[l] >= 0;
  if (walled) { EACH_ON_WALL(READ_ON_WALL) }
  WALLS(PUT_OUTSIDE)
  for (int q = 0; q < FACET_POINTS; q++) at_facet(data->k, near[q], far[q], NORMAL, stored + q * FACET_STORED, out[q]);
  WALLS(FINISH_WALL)
}
#endif

#if HAS_RATE
/* Tests against the basis. On uniform cells the tables hold the inverse mass matrix too. */
static void lift(const Data *data, int batch) {
  contract(NODES, SIZE, POINTS, data->lift_source, sources[0], SIZE, rate[0], SIZE, 0);
  contract(NODES, SIZE - FIRST_FLUX, POINTS * DIMENSION, data->lift_flux, &fluxes[0][0][FIRST_FLUX], SIZE,
           &rate[0][FIRST_FLUX], SIZE, 1);
  if (HAS_FACETS)
    contract(NODES, SIZE, FACETS * FACET_POINTS, data->lift_outflow, outflows[0][0], SIZE, rate[0], SIZE, 1);
#if !UNIFORM
  const vec *inverse = data->inverse_mass + (size_t)batch * NODES * NODES;
  memcpy(state, rate, sizeof state);
  for (int i = 0; i < NODES; i++)
    for (int c = 0; c < SIZE; c++) {
      vec sum = splat(0);
      for (int j = 0; j < NODES; j++) sum += inverse[i * NODES + j] * state[j][c];
      rate[i][c] = sum;
    }
#endif
}
#endif

void apply(const Data *data, const double *owned, double *result, int first, int end) {
  vec totals[AT_LEAST_ONE(TOTALS)] = {0};
  for (int batch = first; batch < end; batch++) {
    const int *cells = data->cells + (size_t)batch * LANES;
    const double *from[LANES];
    EACH_LANE from[l] = owned + (size_t)cells[l] * NODES * SIZE;
    load_rows(NODES * SIZE, from, state[0]);
    volume_terms(data, batch, totals);
#if HAS_FACETS
    for (int facet = 0; facet < FACETS; facet++) facet_terms(data, owned, batch, facet, totals);
#endif
#if HAS_RATE
    lift(data, batch);
    double *to[LANES];
    EACH_LANE to[l] = result + (size_t)cells[l] * NODES * SIZE;
    store_rows(NODES * SIZE, rate[0], to);
#endif
  }
  for (int i = 0; i < TOTALS; i++) data->totals[i] += lane_sum(totals[i]);
}
