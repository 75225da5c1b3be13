/*
 * The forms in which statuses are printed. A mount that gave none has the fields `mountpoint`,
 * `remote` and `error` alone.
 */
#pragma once

#include "base/json.h"

/* One mount, in full. With an `earlier` status of it, the rates since then too. */
void view_details(json_object *status, json_object *earlier);

/* The conflicts of a status, if it has any. */
void view_conflicts(json_object *status);

/* An array of statuses, one to a line. */
void view_summaries(json_object *statuses);

/* An array of statuses, in Prometheus's text format. */
void view_metrics(json_object *statuses);
