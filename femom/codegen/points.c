/* A function of the values at a point, over batches of LANES rows. A row is a cell with POINTS points, or a particle.

   A nodal array has NODES values in a row. They are taken to the points, and results are taken back, by two tables. */

static vec inputs[POINTS][INPUTS], outputs[POINTS][OUTPUTS], buffer[(NODES > POINTS ? NODES : POINTS) * WIDEST];

#define LOAD(array, count, nodal) \
  EACH_LANE places[l] = arrays[array] + rows[l] * (nodal ? NODES : POINTS) * count; \
  load_rows((nodal ? NODES : POINTS) * count, (const double *const *)places, buffer);

#define READ(array, first, count, nodal) LOAD(array, count, nodal) \
  if (nodal) contract(POINTS, count, NODES, data->to_points, buffer, count, &inputs[0][first], INPUTS, 0); \
  else for (int q = 0; q < POINTS; q++) for (int c = 0; c < count; c++) inputs[q][first + c] = buffer[q * count + c];

#define ADD(array, first, count, nodal) LOAD(array, count, nodal) \
  if (nodal) contract(NODES, count, POINTS, data->to_nodes, &outputs[0][first], OUTPUTS, buffer, count, 1); \
  else for (int q = 0; q < POINTS; q++) for (int c = 0; c < count; c++) buffer[q * count + c] += outputs[q][first + c]; \
  store_rows((nodal ? NODES : POINTS) * count, buffer, places);

void apply(const Data *data, double *const *arrays, long count) {
  for (long start = 0; start < count; start += LANES) {
    long rows[LANES];
    double *places[LANES];
    EACH_LANE rows[l] = start + l < count ? start + l : count - 1; /* a short last batch repeats its last row */
    EACH_INPUT(READ)
    for (int q = 0; q < POINTS; q++) at_point(data->k, inputs[q], outputs[q]);
    EACH_OUTPUT(ADD)
  }
}
