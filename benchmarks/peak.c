/* The processor's limits: fused multiply-adds from registers, and a triad from memory. */

double multiply_add(long rounds, double a, double b) {
  vec sums[12];
  for (int i = 0; i < 12; i++) sums[i] = splat(i);
  for (long r = 0; r < rounds; r++) { _Pragma("GCC unroll 12") for (int i = 0; i < 12; i++) sums[i] = sums[i] * a + b; }
  for (int i = 1; i < 12; i++) sums[0] += sums[i];
  return lane_sum(sums[0]);
}

void triad(long count, loose_vec *a, const loose_vec *b, const loose_vec *c) {
  for (long i = 0; i < count / LANES; i++) a[i] += b[i] * c[i];
}
