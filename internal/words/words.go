// Package words says what the state word of each kind of sync object means, for
// the objects themselves and for the tools that show them.
package words

import "github.com/pipepost/pipepost/internal/control"

// Permits is a semaphore's word: changes << 40 | the permits in its pool. Those
// that handles have acquired still count in the pool.
type Permits uint64

// PermitsChange is added to wake those who watch the word.
const PermitsChange = 1 << control.RefBits

// Pool returns the number of permits in the pool.
func (p Permits) Pool() int64 { return int64(p % PermitsChange) }

// Writer is a read-write mutex's word: the writer that is inside, if any.
type Writer uint64

// WriterDied marks that a writer died inside, and none has unlocked since.
const WriterDied Writer = 1 << 63

// Ref returns the writer, or 0.
func (w Writer) Ref() control.Ref { return control.RefIn(uint64(w)) }

// Shared is the tag of one who waits for a read lock.
const Shared = 1

// Round is a barrier's word: number << 32 | Broken | the parties that have arrived.
type Round uint64

// Broken marks a round that cannot complete.
const Broken Round = 1 << 31

// Number returns how many rounds came before.
func (r Round) Number() uint64 { return uint64(r >> 32) }

// Arrived returns how many parties have arrived.
func (r Round) Arrived() int { return int(r % Broken) }

// Next returns the start of the next round.
func (r Round) Next() Round { return Round(r.Number()+1) << 32 }

// Flag is an event's word. It goes up by one at each change, and is odd when set.
type Flag uint64

// IsSet reports whether the event is set.
func (f Flag) IsSet() bool { return f%2 == 1 }
