package wait

import (
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/sys"
)

// The two sides of a stream do best when each moves many messages at a time.
//
// On a quiet machine, each look at the other end takes a cache line from the process that is
// busy there, and slows it more than a message does. So a side that has just found a trickle,
// and has used it up, lets more gather before it looks again.
//
// On a busy one, a side that is rung for the first message or place takes the CPU from the side
// that rang. So after a look has found plenty, each of the next few waits begins with a nap, in which
// nobody rings the waiter.
const (
	trickle   = 64 // messages or places, from which a look was worth its cost
	gathering = 4 * time.Microsecond
	napCredit = 8 // the naps that one look which found plenty allows
)

// A Pace remembers what the last looks at the other end of a stream found.
type Pace struct {
	trickling atomic.Bool
	naps      atomic.Int32
}

// FoundMessages says how many messages a look found. A request and its reply come one at a
// time, and count as no trickle.
func (p *Pace) FoundMessages(n int64) { p.found(n, n > 1) }

// FoundRoom says how many places a look found, out of the given capacity. A small one would
// be empty before enough had gathered.
func (p *Pace) FoundRoom(n, capacity int64) {
	if capacity >= 4*trickle {
		p.found(n, n > 0)
	}
}

func (p *Pace) found(n int64, flows bool) {
	if trickling := flows && n < trickle; trickling != p.trickling.Load() {
		p.trickling.Store(trickling)
	}
	if n >= trickle && p.naps.Load() != napCredit {
		p.naps.Store(napCredit)
	}
}

// BeforeLook lets a little time pass without touching shared memory, if that can help.
func (p *Pace) BeforeLook(patience Patience) {
	if p.trickling.Load() && !patience.Tries() {
		p.trickling.Store(false)
		now := sys.Now()
		for until := now + gathering; now < until && !oneCPU && !isBusy(now); {
			now = sys.Now()
		}
	}
}

// nap sleeps for a moment if that can help, and reports whether it did. A nil Pace takes none.
func (p *Pace) nap() bool {
	if p == nil || p.naps.Load() <= 0 || !isBusy(sys.Now()) || !yielding.CompareAndSwap(false, true) {
		return false
	}
	p.naps.Add(-1)
	sys.Nap()
	yielding.Store(false)
	return true
}
