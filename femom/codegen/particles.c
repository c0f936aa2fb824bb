/* Particles and quadrature points against a uniform grid, through a separable stencil of WIDTH nodes an axis.

   The stencil loops are vectorised across the components at a node, and the physics across particles. The generated
   code above supplies the sizes, `Data` and the pointwise functions. */

#define UNROLL _Pragma("GCC unroll 12")
#define SPAN(axis) (DIMENSION > (axis) ? WIDTH : 1)
#define ORDERS(axis, order) (DIMENSION > (axis) ? (order) + 1 : 1)
#define TERMS (DEGREE + 1)
#define PADDED ((WIDTH + 3) / 4)

typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef struct { ptrdiff_t corner; double weights[3][TERMS][4 * PADDED]; } Stencil;
typedef quad Jet[ORDERS(2, DEGREE)][ORDERS(1, DEGREE)][TERMS][2]; /* Taylor coefficients, by z, y and x */

/* A point that has left this rank's part of the grid is counted, and put at its edge. */
INLINE void place(const Data *data, const double *x, const int order, Stencil *s) {
  s->corner = 0;
  UNROLL for (int axis = 0; axis < 3; axis++) {
    if (axis >= DIMENSION) { s->weights[axis][0][0] = 1; continue; }
    const double *frame = data->frames + 4 * axis; /* origin, 1/spacing, middle, period or 0 */
    double u = (x[axis] - frame[0]) * frame[1];
    if (frame[3] > 0 && fabs(u - frame[2]) > frame[3] / 2) u -= frame[3] * rint((u - frame[2]) / frame[3]);
    if (!(u >= WIDTH / 2 - 1 && u < data->shape[axis] - WIDTH / 2)) u = WIDTH / 2, data->strays[0]++;
    const int node = (int)u;
    const double f = u - node;
    s->corner = s->corner + (node - WIDTH / 2 + 1) * (ptrdiff_t)data->strides[axis];
    UNROLL for (int k = 0; k <= order; k++) UNROLL for (int j = 0; j < PADDED; j++) {
      const quad *c = (const quad *)data->stencils + ((axis * TERMS + k) * POWERS) * PADDED + j;
      quad w = c[(POWERS - 1 - k) * PADDED];
      UNROLL for (int power = POWERS - 2 - k; power >= 0; power--) w = w * f + c[power * PADDED];
      ((quad *)s->weights[axis][k])[j] = w;
    }
  }
}

#define EACH_QUAD UNROLL for (int q = 0; q < quads; q++)
#define EACH_A UNROLL for (int a = 0; a <= order; a++)
#define EACH_B UNROLL for (int b = 0; b < ORDERS(1, order - a); b++)
#define EACH_C UNROLL for (int c = 0; c < ORDERS(2, order - a - b); c++)
#define ROW_AT(y, z) (grid + (s->corner + (y) * (ptrdiff_t)data->strides[1] + (z) * (ptrdiff_t)data->strides[2]) * quads)

INLINE void take(const Data *data, const Stencil *s, const quad *grid, const int quads, const int order, Jet out) {
  EACH_A EACH_B EACH_C EACH_QUAD out[c][b][a][q] = (quad){0};
  for (int z = 0; z < SPAN(2); z++) {
    quad plane[ORDERS(1, DEGREE)][TERMS][2];
    EACH_A EACH_B EACH_QUAD plane[b][a][q] = (quad){0};
    for (int y = 0; y < SPAN(1); y++) {
      const quad *row = ROW_AT(y, z);
      EACH_A EACH_QUAD {
        quad line = {0};
        UNROLL for (int x = 0; x < WIDTH; x++) line += s->weights[0][a][x] * row[x * quads + q];
        EACH_B plane[b][a][q] += s->weights[1][b][y] * line;
      }
    }
    EACH_A EACH_B EACH_C EACH_QUAD out[c][b][a][q] += s->weights[2][c][z] * plane[b][a][q];
  }
}

/* The transpose of `take`. */
INLINE void give(const Data *data, const Stencil *s, quad *grid, const int quads, const int order, Jet in) {
  for (int z = 0; z < SPAN(2); z++) {
    quad plane[ORDERS(1, DEGREE)][TERMS][2];
    EACH_A EACH_B EACH_QUAD {
      plane[b][a][q] = (quad){0};
      EACH_C plane[b][a][q] += s->weights[2][c][z] * in[c][b][a][q];
    }
    for (int y = 0; y < SPAN(1); y++) {
      quad *row = ROW_AT(y, z), line[TERMS];
      EACH_QUAD {
        EACH_A { line[a] = (quad){0}; EACH_B line[a] += s->weights[1][b][y] * plane[b][a][q]; }
        UNROLL for (int x = 0; x < WIDTH; x++) {
          quad sum = row[x * quads + q];
          EACH_A sum += s->weights[0][a][x] * line[a];
          row[x * quads + q] = sum;
        }
      }
    }
  }
}

/* Eight values at each of the mesh's points are added to the grid. */
void spread(const Data *data, long count, const double *positions, const quad *values, quad *grid) {
  Stencil s; Jet jet;
  for (long i = 0; i < count; i++) {
    place(data, positions + i * DIMENSION, 0, &s);
    jet[0][0][0][0] = values[2 * i], jet[0][0][0][1] = values[2 * i + 1];
    give(data, &s, grid, 2, 0, jet);
  }
}

/* The grid's four values are interpolated to the mesh's points. */
void sample(const Data *data, long count, const double *positions, quad *values, const quad *grid) {
  Stencil s; Jet jet;
  for (long i = 0; i < count; i++) {
    place(data, positions + i * DIMENSION, 0, &s);
    take(data, &s, grid, 1, 0, jet);
    values[i] = jet[0][0][0][0];
  }
}

/* The particles' number, as the first of the grid's four values. */
void deposit(const Data *data, long count, const double *rows, quad *unused, quad *grid) {
  const int order = DEGREE;
  Stencil s; Jet jet;
  for (long i = 0; i < count; i++) {
    const double *row = rows + i * SIZE;
    place(data, row + MOMENTA, DEGREE, &s);
    EACH_A EACH_B EACH_C jet[c][b][a][0] = (quad){row[data->spatial_moments[(c * TERMS + b) * TERMS + a]]};
    give(data, &s, grid, 1, DEGREE, jet);
  }
}

/* Gathers the fields, computes the rates, and deposits the current. */
void advance(const Data *data, long count, const double *rows, double *rates, quad *grid) {
  const int order = DEGREE;
  static vec row[SIZE], rate[SIZE], fields[sizeof(Jet) / 8], sources[sizeof(Jet) / 8];
  vec power = splat(0);
  for (long first = 0; first < count; first += LANES) {
    Stencil s[LANES]; Jet jets[LANES];
    const double *from[LANES];
    double *to[LANES];
    vec present;
    EACH_LANE { /* a short last batch repeats its last particle */
      const long i = first + l < count ? first + l : count - 1;
      from[l] = rows + i * SIZE, to[l] = rates + i * SIZE, present[l] = first + l < count;
    }
    load_rows(SIZE, from, row);
#if GATHERS
    for (int l = 0; l < LANES; l++) {
      place(data, from[l] + MOMENTA, DEGREE, &s[l]);
      take(data, &s[l], (const quad *)data->fields, 2, DEGREE, jets[l]);
    }
    EACH_A EACH_B EACH_C {
      EACH_LANE from[l] = (const double *)jets[l][c][b][a];
      load_rows(8, from, fields + (from[0] - (const double *)jets[0]));
    }
#endif
    at_particle(data->k, row, fields, &present, rate, sources, &power);
    store_rows(SIZE, rate, to);
#if DEPOSITS
    EACH_A EACH_B EACH_C {
      EACH_LANE to[l] = (double *)jets[l][c][b][a];
      store_rows(4, sources + (to[0] - (double *)jets[0]), to);
    }
    for (int l = 0; l < LANES; l++) give(data, &s[l], grid, 1, DEGREE, jets[l]);
#endif
  }
  data->power[0] = lane_sum(power);
}
