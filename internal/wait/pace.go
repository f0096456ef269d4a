package wait

import (
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/sys"
)

// Each look at the other end of a stream takes a cache line from the process that is busy
// there, and slows it more than a message does. So a side that has just found a
// trickle, and has used it up, lets more gather before it looks again.
const (
	trickleEnd = 64 // from so many messages or places, a look was worth its cost
	gathering  = 4 * time.Microsecond
)

// A Pace remembers whether the last look found a trickle.
type Pace struct{ trickling atomic.Bool }

// FoundMessages says how many messages a look found. A request and its reply come one at a
// time, and are never held back.
func (p *Pace) FoundMessages(n int64) { p.note(n > 1 && n < trickleEnd) }

// FoundRoom says how many places a look found, out of the given capacity. A small one would
// be empty before enough had gathered.
func (p *Pace) FoundRoom(n, capacity int64) {
	p.note(n > 0 && n < trickleEnd && capacity >= 4*trickleEnd)
}

func (p *Pace) note(trickling bool) {
	if trickling != p.trickling.Load() {
		p.trickling.Store(trickling)
	}
}

// BeforeLook lets a little time pass without touching shared memory, if that can help. On a
// busy machine it cannot, since the other side is seldom running.
func (p *Pace) BeforeLook(patience Patience) {
	if p.trickling.Load() && !patience.Tries() {
		p.trickling.Store(false)
		now := sys.Now()
		for until := now + gathering; now < until && !oneCPU && !isBusy(now); {
			now = sys.Now()
		}
	}
}
