/* Evaluate an NL file with AMPL's solver library, through the calls that Ipopt's AMPL interface makes.
 *
 * Usage: asl_reader FILE.nl < NUMBERS. The numbers are a point, a direction, and a multiplier for each constraint.
 * It prints five lines: the objective, each constraint less its first finite bound, the gradient, and the products
 * of the Jacobian and of the Lagrangian's Hessian with the direction.
 */
#include "asl_pfgh.h"

static real *zeros(size_t count) { return calloc(count + 1, sizeof(real)); }

static real *scan(size_t count) {
  real *values = zeros(count);
  for (size_t i = 0; i < count; i++)
    if (scanf("%lf", values + i) != 1) exit(2);
  return values;
}

static void print(real *values, size_t count) {
  for (size_t i = 0; i < count; i++) printf("%.17g ", values[i]);
  printf("\n");
}

int main(int argc, char **argv) {
  ASL *asl = ASL_alloc(ASL_read_pfgh);
  if (argc != 2) return 2;
  pfgh_read(jac0dim(argv[1], strlen(argv[1])), ASL_findgroups);
  size_t n = n_var, m = n_con;
  real *x = scan(n), *direction = scan(n), *multipliers = scan(m), weight = 1;
  hesset(1, 0, 1, 0, nlc);
  real *triangle = zeros(sphsetup(-1, 1, 1, 1));
  real *rows = zeros(m), *gradient = zeros(n), *jacobian = zeros(nzc), *slopes = zeros(m), *curvatures = zeros(n);

  real objective = objval(0, x, NULL);
  conval(x, rows, NULL);
  objgrd(0, x, gradient, NULL);
  jacval(x, jacobian, NULL);
  sphes(triangle, -1, &weight, multipliers);
  for (size_t row = 0; row < m; row++) {
    rows[row] -= LUrhs[2 * row] > negInfinity ? LUrhs[2 * row] : LUrhs[2 * row + 1];
    for (cgrad *entry = Cgrad[row]; entry; entry = entry->next)
      slopes[row] += jacobian[entry->goff] * direction[entry->varno];
  }
  for (size_t column = 0; column < n; column++)
    for (fint k = sputinfo->hcolstarts[column]; k < sputinfo->hcolstarts[column + 1]; k++) {
      size_t row = sputinfo->hrownos[k];
      curvatures[row] += triangle[k] * direction[column];
      if (row != column) curvatures[column] += triangle[k] * direction[row];
    }
  print(&objective, 1);
  print(rows, m);
  print(gradient, n);
  print(slopes, m);
  print(curvatures, n);
  return 0;
}
