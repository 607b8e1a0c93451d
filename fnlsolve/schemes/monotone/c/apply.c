/* For each of count nodes, the weighted sum of its differences. The arrays are (width, count). */
void loop(long width, long count, const int *targets, const double *weights, const double *values,
          const double *centres, double *restrict result) {
  for (long n = 0; n < count; n++) result[n] = 0;
  for (long j = 0; j < width; j++)
    for (long n = 0; n < count; n++)
      result[n] += weights[j * count + n] * (values[targets[j * count + n]] - centres[n]);
}
