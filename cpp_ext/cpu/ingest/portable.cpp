// The kernel in generic vector code, for any processor.
#include "plan.h"

#include "distances.h"
#include "kernel.h"

void swath::ingest_portable(const Plan& plan, const Job& job) { ingest<PlainLanes<4>>(plan, job); }

void swath::distances_portable(const Distances& plan, const DistanceJob& job) { distances<PlainLanes<4>>(plan, job); }
