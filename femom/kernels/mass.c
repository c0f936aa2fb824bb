/* result += Σ_cells Tᵀ metric T values, on batches of LANES cells: a mass matrix that is never assembled. */

static vec unknowns[DOFS], at_points[3][POINTS];

#define APPLY_PART(field, part, component, components, first, dofs, all) { \
  const int *index = data->dofs_of_cells + ((size_t)batch * all + first) * LANES; \
  gather(dofs, index, values, unknowns); \
  contract(components * POINTS, 1, dofs, data->table##part, unknowns, 1, at_points[0], 1, 0); \
  for (int q = 0; q < POINTS; q++) { \
    const vec *metric = data->metrics + ((size_t)batch * (AFFINE ? 1 : POINTS) + (AFFINE ? 0 : q)) * 9 + 4 * component; \
    vec product[3]; \
    _Pragma("GCC unroll 3") for (int i = 0; i < components; i++) { \
      product[i] = splat(0); \
      _Pragma("GCC unroll 3") for (int j = 0; j < components; j++) product[i] += metric[3 * i + j] * at_points[j][q]; \
    } \
    _Pragma("GCC unroll 3") for (int i = 0; i < components; i++) at_points[i][q] = product[i]; \
  } \
  contract(dofs, 1, components * POINTS, data->transposed##part, at_points[0], 1, unknowns, 1, 0); \
  scatter_add(dofs, index, unknowns, result); \
}

void apply(const Data *data, const double *values, double *result, int first, int end) {
  for (int batch = first; batch < end; batch++) { PARTS(APPLY_PART) }
}
