/* The referee of the two-fluid Riemann race, which shares no code or method with either side: finite differences with
   WENO-Z fluxes of fifth order, local Lax-Friedrichs splitting and the third-order Runge-Kutta scheme of Shu and Osher.

   It solves for ten-moment electrons and ions between conducting walls at x = 0 and 1. The arguments are the electron's
   mass and the end time. The state [component, cell] comes on standard input and leaves on standard output. It holds
   ρ, ρv and ρvv + P (xx, xy, xz, yy, yz, zz) of each species, then E and B. Compile it with -DN=cells. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { G = 3, M = N + 2 * G, E = 20, B = 23, COUNT = 26 };
static const int SECOND[3][3] = {{4, 5, 6}, {5, 7, 8}, {6, 8, 9}};
static const double MIRROR[COUNT] = {1, -1, 1, 1, 1, -1, -1, 1, 1, 1, 1, -1, 1, 1, 1, -1, -1, 1, 1, 1, 1, -1, -1, 1, 1, 1};
static double q[COUNT][M], start[COUNT][M], flux[COUNT][M], rate[COUNT][M], speed[3][M], fastest[3][M], face[M];
#define ALL for (int i = 0; i < M; i++)
#define SQUARE(x) ((x) * (x))

static inline double weno(double a, double b, double c, double d, double e) {
  double r0 = 13. / 12 * SQUARE(a - 2 * b + c) + SQUARE(a - 4 * b + 3 * c) / 4 + 1e-40;
  double r1 = 13. / 12 * SQUARE(b - 2 * c + d) + SQUARE(b - d) / 4 + 1e-40;
  double r2 = 13. / 12 * SQUARE(c - 2 * d + e) + SQUARE(3 * c - 4 * d + e) / 4 + 1e-40, gap = fabs(r0 - r2);
  double w0 = (r0 + gap) * r1 * r2, w1 = 6 * (r1 + gap) * r0 * r2, w2 = 3 * (r2 + gap) * r0 * r1;
  return (w0 * (2 * a - 7 * b + 11 * c) + w1 * (5 * c - b + 2 * d) + w2 * (2 * c + 5 * d - e)) / (6 * (w0 + w1 + w2));
}

static void fluid(int first, double ratio) { /* the ratio of charge to mass */
  double(*u)[M] = q + first, (*f)[M] = flux + first, (*r)[M] = rate + first;
  ALL speed[first / 10][i] = (fabs(u[1][i]) + sqrt(3 * fabs(u[4][i] * u[0][i] - SQUARE(u[1][i])))) / u[0][i];
  ALL f[0][i] = u[1][i];
  for (int j = 0; j < 3; j++) {
    int j1 = (j + 1) % 3, j2 = (j + 2) % 3;
    ALL f[1 + j][i] = u[SECOND[0][j]][i];
    ALL r[1 + j][i] = ratio * (u[0][i] * q[E + j][i] + u[1 + j1][i] * q[B + j2][i] - u[1 + j2][i] * q[B + j1][i]);
    ALL rate[E + j][i] -= ratio * u[1 + j][i];
    for (int k = 0; k < 3; k++) {
      double *second = r[SECOND[j][k]], *a = u[SECOND[j1][k]], *b = u[SECOND[j2][k]], share = ratio * (1 + (j == k));
      ALL second[i] += share * (q[E + j][i] * u[1 + k][i] + a[i] * q[B + j2][i] - b[i] * q[B + j1][i]);
      if (k < j) continue;
      ALL f[SECOND[j][k]][i] = (u[1][i] * (u[SECOND[j][k]][i] - 2 * u[1 + j][i] * u[1 + k][i] / u[0][i]) +
                                u[1 + j][i] * u[SECOND[0][k]][i] + u[1 + k][i] * u[SECOND[0][j]][i]) / u[0][i];
    }
  }
}

static void find_rate(double electron_mass) {
  for (int c = 0; c < COUNT; c++)
    for (int g = 0; g < G; g++) {
      q[c][G - 1 - g] = MIRROR[c] * q[c][G + g];
      q[c][G + N + g] = MIRROR[c] * q[c][G + N - 1 - g];
    }
  memset(rate, 0, sizeof rate);
  fluid(0, -1 / electron_mass);
  fluid(10, 1);
  ALL {
    flux[E + 1][i] = q[B + 2][i], flux[E + 2][i] = -q[B + 1][i];
    flux[B + 1][i] = -q[E + 2][i], flux[B + 2][i] = q[E + 1][i];
    speed[2][i] = 1;
  }
  for (int s = 0; s < 3; s++)
    for (int i = G - 1; i < G + N; i++) {
      const double *v = speed[s] + i;
      fastest[s][i] = fmax(fmax(fmax(v[-2], v[-1]), fmax(v[0], v[1])), fmax(v[2], v[3]));
    }
  for (int c = 0; c < COUNT; c++) {
    if (c == E || c == B) continue;
    for (int i = G - 1; i < G + N; i++) {
      const double *f = flux[c] + i, *u = q[c] + i, a = fastest[c / 10][i];
      face[i] = weno(f[-2] + a * u[-2], f[-1] + a * u[-1], f[0] + a * u[0], f[1] + a * u[1], f[2] + a * u[2]) +
                weno(f[3] - a * u[3], f[2] - a * u[2], f[1] - a * u[1], f[0] - a * u[0], f[-1] - a * u[-1]);
    }
    for (int i = G; i < G + N; i++) rate[c][i] -= (face[i] - face[i - 1]) * (N / 2.0);
  }
}

int main(int count, char **arguments) {
  const double electron_mass = atof(arguments[1]), end = atof(arguments[2]), kept[] = {0, 3. / 4, 1. / 3};
  const int steps = ceil(end * N / 0.8); /* light is the fastest signal */
  for (int c = 0; c < COUNT; c++)
    if (fread(q[c] + G, sizeof(double), N, stdin) != N) return 2;
  for (int step = 0; step < steps; step++) {
    memcpy(start, q, sizeof q);
    for (int stage = 0; stage < 3; stage++) {
      find_rate(electron_mass);
      for (int c = 0; c < COUNT; c++)
        ALL q[c][i] = kept[stage] * start[c][i] + (1 - kept[stage]) * (q[c][i] + end / steps * rate[c][i]);
    }
  }
  for (int c = 0; c < COUNT; c++) fwrite(q[c] + G, sizeof(double), N, stdout);
  return 0;
}
