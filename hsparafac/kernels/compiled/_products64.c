#define FLOAT64
#include "_products.c"
