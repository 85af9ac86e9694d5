// Everything that is compiled once for each vector width, inside that width's namespace.
#include "lanes.h"
#include "walk.h"
#include "facets.h"
#include "deepest.h"
#include "separate.h"
#include "minimize.h"
#include "ragged_terms.h"
#include "ragged_cut.h"
#include "ragged.h"
#include "halpern.h"
#undef VECTOR_BYTES
