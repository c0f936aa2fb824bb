/* The greatest value of some functions over the nodes of each cell, LANES cells at a time. */

void maxima(const double *k, const double *values, const double *given, double *result, int cells, int nodes) {
  static vec state[SIZE], shared[AT_LEAST_ONE(GIVEN)], here[RESULTS], most[RESULTS];
  for (int first = 0; first < cells; first += LANES) {
    size_t cell[LANES];
    const double *from[LANES];
    double *to[LANES];
    EACH_LANE cell[l] = first + l < cells ? first + l : cells - 1;
    EACH_LANE from[l] = given + cell[l] * GIVEN, to[l] = result + cell[l] * RESULTS;
    load_rows(GIVEN, from, shared);
    for (int n = 0; n < nodes; n++) {
      EACH_LANE from[l] = values + (cell[l] * nodes + n) * SIZE;
      load_rows(SIZE, from, state);
      at_node(k, state, shared, here);
      for (int i = 0; i < RESULTS; i++) /* a NaN stays */
        most[i] = n ? blend((here[i] > most[i]) | (here[i] != here[i]), here[i], most[i]) : here[i];
    }
    store_rows(RESULTS, most, to);
  }
}
