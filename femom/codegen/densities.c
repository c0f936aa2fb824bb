/* One pass over a fluid's density, which tells whether a step has left anything for the limiter or the vacuum to do. */

/* `values` points to the density of the first node. `sums` gets what `Survey` in densities.py names. */
void survey(const Data *data, const double *values) {
  const int cells = data->shape[0], nodes = data->shape[1], size = data->shape[2];
  double least = INFINITY, most = -INFINITY, mass = 0, squares = 0, least_mean = INFINITY;
  for (int cell = 0; cell < cells; cell++) {
    double own = 0, low = INFINITY, high = -INFINITY;
    for (size_t n = (size_t)cell * nodes; n < (size_t)(cell + 1) * nodes; n++) {
      const double density = values[n * size];
      own += density * data->weights[n];
      low = density < low ? density : low, high = density > high ? density : high;
    }
    const double mean = data->means[cell] = own / data->volumes[cell];
    mass += own, squares += own * mean;
    if (!data->filled[cell]) continue;
    least = low < least ? low : least, most = high > most ? high : most;
    least_mean = mean < least_mean ? mean : least_mean;
  }
  memcpy(data->sums, (double[]){most, -least, -least_mean, mass, squares}, 5 * sizeof(double));
}
