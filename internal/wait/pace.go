package wait

import (
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/sys"
)

// Each look at the other end of a stream takes a cache line from the process that is busy
// there, and slows it more than a message does. So a side that has just found a
// trickle, and has used it up, lets more gather before it looks again. A request
// and its reply come one at a time, and are never held back.
const (
	// Trickle is the number of messages, or of places, from which a look was worth its cost.
	Trickle   = 64
	gathering = 4 * time.Microsecond
)

// A Pace remembers whether the last look found a trickle.
type Pace struct{ trickling atomic.Bool }

// Found says how much a look found.
func (p *Pace) Found(n int64) {
	if trickling := n > 1 && n < Trickle; trickling != p.trickling.Load() {
		p.trickling.Store(trickling)
	}
}

// BeforeLook lets a little time pass without touching shared memory, if that can help.
func (p *Pace) BeforeLook(patience Patience) {
	if p.trickling.Load() && !patience.Tries() {
		p.trickling.Store(false)
		for until := sys.Now() + gathering; !oneCPU && sys.Now() < until; {
			continue
		}
	}
}
