/* States a ten-moment problem to Gkeyll's moment app, as its own C inputs do. Link it with Gkeyll's library.

   Standard input is a `struct problem`, then the initial cell means [x, y, component]: ten for each species, and eight
   for the field if there is one. Standard output is the same array at each frame, then the seconds in the time loop. */
#include <gkyl_moment_priv.h>
#include <gkyl_wv_ten_moment.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { PERIODIC, CONDUCTOR, MAGNETIC };

static struct problem { /* all are doubles, in the order of gkeyll.py */
  double dimension, cells[2], lengths[2], walls[2][2], species, charge[2], mass[2], k0, has_field;
  double end, frames, limiter, courant;
} problem;
static double *state;
static int width, offsets[3];

static void initial(double t, const double *x, double *out, void *context) {
  int offset = *(int *)context, cell = 0;
  for (int axis = 0; axis < problem.dimension; axis++)
    cell = cell * problem.cells[axis] + (int)(x[axis] / problem.lengths[axis] * problem.cells[axis]);
  memcpy(out, state + cell * width + offset, (offset < 10 * problem.species ? 10 : 8) * sizeof(double));
}

/* Gkeyll turns the field so that the normal comes first. The last two are the potentials that clean divergences. */
static void magnetic_wall(const struct gkyl_wv_eqn *equation, double t, int count, const double *skin, double *ghost,
                          void *context) {
  static const double signs[] = {-1, 1, 1, 1, -1, -1, 1, -1};
  for (int k = 0; k < 8; k++) ghost[k] = signs[k] * skin[k];
}

static void gather(const struct gkyl_array *array, int offset) {
  int ghosts = 2, across = problem.dimension > 1 ? ghosts : 0, rows = problem.cells[1];
  for (int i = 0; i < problem.cells[0]; i++)
    for (int j = 0; j < rows; j++)
      memcpy(state + (i * rows + j) * width + offset,
             gkyl_array_cfetch(array, (i + ghosts) * (rows + 2 * across) + j + across), array->ncomp * sizeof(double));
}

int main(void) {
  if (fread(&problem, sizeof problem, 1, stdin) != 1) return 2;
  width = 10 * problem.species + 8 * problem.has_field;
  size_t size = problem.cells[0] * problem.cells[1] * width;
  state = malloc(size * sizeof(double));
  if (fread(state, sizeof(double), size, stdin) != size) return 2;

  struct gkyl_moment input = {
      .name = "race", .ndim = problem.dimension, .cfl_frac = problem.courant, .num_species = problem.species};
  for (int s = 0; s <= input.num_species; s++) offsets[s] = 10 * s;
  for (int s = 0; s < input.num_species; s++)
    input.species[s] = (struct gkyl_moment_species){
        .name = {'a' + s}, .charge = problem.charge[s], .mass = problem.mass[s], .limiter = problem.limiter,
        .equation = gkyl_wv_ten_moment_inew(&(struct gkyl_wv_ten_moment_inp){.k0 = problem.k0}),
        .init = initial, .ctx = offsets + s,
        .bcx = {GKYL_SPECIES_REFLECT, GKYL_SPECIES_REFLECT}, .bcy = {GKYL_SPECIES_REFLECT, GKYL_SPECIES_REFLECT}};
  if (problem.has_field)
    input.field = (struct gkyl_moment_field){
        .epsilon0 = 1, .mu0 = 1, .mag_error_speed_fact = input.ndim > 1, .limiter = problem.limiter,
        .init = initial, .ctx = offsets + input.num_species,
        .bcx_func = {magnetic_wall, magnetic_wall}, .bcy_func = {magnetic_wall, magnetic_wall}};
  for (int axis = 0; axis < input.ndim; axis++) {
    input.upper[axis] = problem.lengths[axis];
    input.cells[axis] = problem.cells[axis];
    if (problem.walls[axis][0] == PERIODIC) input.periodic_dirs[input.num_periodic_dir++] = axis;
    for (int side = 0; side < 2; side++)
      (axis ? input.field.bcy : input.field.bcx)[side] =
          problem.walls[axis][side] == MAGNETIC ? GKYL_FIELD_FUNC : GKYL_FIELD_PEC_WALL;
  }

  gkyl_moment_app *app = gkyl_moment_app_new(&input);
  for (int axis = 0; axis < input.ndim; axis++) /* at a lower end, Gkeyll overwrites a function's wall with a copy */
    if (problem.walls[axis][0] == MAGNETIC)
      app->field.lower_bc[axis] = gkyl_wv_apply_bc_new(&app->grid, app->field.maxwell, app->geom, axis, GKYL_LOWER_EDGE,
                                                       (int[]){2, 2, 2}, magnetic_wall, 0);
  gkyl_moment_app_apply_ic(app, 0);
  double time = 0, step = gkyl_moment_app_max_dt(app);
  for (int frame = 1; frame <= problem.frames; frame++) {
    for (double stop = problem.end * frame / problem.frames; time < stop * (1 - 1e-13);) {
      struct gkyl_update_status status = gkyl_moment_update(app, fmin(step, stop - time));
      if (!status.success || !(status.dt_actual > 1e-13 * stop)) {
        fprintf(stderr, "the step at t = %g failed\n", time);
        return 3;
      }
      time += status.dt_actual;
      step = status.dt_suggested;
    }
    for (int s = 0; s < input.num_species; s++) gather(gkyl_moment_app_get_write_array_species(app, s), 10 * s);
    if (problem.has_field) gather(gkyl_moment_app_get_write_array_field(app), 10 * input.num_species);
    fwrite(state, sizeof(double), size, stdout);
  }
  double seconds = gkyl_moment_app_stat(app).total_tm;
  fwrite(&seconds, sizeof seconds, 1, stdout);
  return 0;
}
