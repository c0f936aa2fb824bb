/* result += Σ_cells Tᵀ metric T values: a mass matrix that is never assembled.

   A batch is GROUP vectors of cells, so that each entry of a table is loaded once for all of them. */

static vec unknowns[DOFS][GROUP], at_points[3][POINTS][GROUP];

#define UNROLL _Pragma("GCC unroll 3")
#define APPLY_PART(field, part, component, components, first, dofs, all) { \
  const int *index = data->dofs_of_cells + ((size_t)batch * all + first) * GROUP * LANES; \
  gather(dofs * GROUP, index, values, unknowns[0]); \
  contract(components * POINTS, GROUP, dofs, data->table##part, unknowns[0], GROUP, at_points[0][0], GROUP, 0); \
  for (int q = 0; q < POINTS; q++) UNROLL for (int g = 0; g < GROUP; g++) { \
    const size_t point = AFFINE ? batch : (size_t)batch * POINTS + q; \
    const vec *metric = data->metrics + (point * 9 + 4 * component) * GROUP + g; \
    vec product[3]; \
    UNROLL for (int i = 0; i < components; i++) { \
      product[i] = splat(0); \
      UNROLL for (int j = 0; j < components; j++) product[i] += metric[(3 * i + j) * GROUP] * at_points[j][q][g]; \
    } \
    UNROLL for (int i = 0; i < components; i++) at_points[i][q][g] = product[i]; \
  } \
  contract(dofs, GROUP, components * POINTS, data->transposed##part, at_points[0][0], GROUP, unknowns[0], GROUP, 0); \
  scatter_add(dofs * GROUP, index, unknowns[0], result); \
}

void apply(const Data *data, const double *values, double *result, int first, int end) {
  for (int batch = first; batch < end; batch++) { PARTS(APPLY_PART) }
}
