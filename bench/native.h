// The native peers. A function that returns a string returns NULL, or an error
// that the caller frees.
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

// One party of a stream or of round trips.
typedef struct {
	int passive, round_trip, capacity, subscribers;
	size_t size;
	uint64_t stride;
} party;

// One phase: when it ends, by CLOCK_MONOTONIC, and what it counted.
typedef struct {
	int64_t until, timed;
	uint64_t ops;
} phase;

typedef struct endpoint endpoint;

char *open_zeromq(party p, endpoint **e);
char *open_boost(party p, const char *in, const char *out, endpoint **e);
char *play(endpoint *e, const char *table, phase *ph, uint32_t *histogram);

char *init_mutex(void *mutex);
char *lock_and_unlock(void *mutex, uint64_t *counter, uint64_t stride, phase *ph);

const char *versions(void);

#ifdef __cplusplus
}
#endif
