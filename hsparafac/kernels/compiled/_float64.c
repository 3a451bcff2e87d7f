/* What is compiled for float64. */
#define FLOAT64
#include "_vectors.h"

#include "_fused.h"
#include "_nnls.h"
#include "_poisson.h"
#include "_products.h"
