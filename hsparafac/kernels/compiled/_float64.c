/* What is compiled for float64. */
#define FLOAT64
#include <math.h>

#include "_vectors.h"

#include "_fused.h"
#include "_nnls.h"
#include "_poisson.h"
#include "_products.h"
#include "_shifted.h"
#include "_weighted.h"
