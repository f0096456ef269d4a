package queue

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/control"
)

// Each look at the other end takes a cache line from the process that is busy
// there, and slows it more than a message does. So a side that has just found a
// trickle, and has used it up, lets more gather before it looks again. A request
// and its reply come one at a time, and are never held back.
const (
	trickle   = 64 // messages
	gathering = 4 * time.Microsecond
)

// A pace remembers whether the last look found a trickle.
type pace struct{ trickling atomic.Bool }

func (p *pace) found(n int64) {
	if trickling := n > 1 && n < trickle; trickling != p.trickling.Load() {
		p.trickling.Store(trickling)
	}
}

func (p *pace) beforeLook(ctx context.Context) {
	if p.trickling.Load() && !control.Trying(ctx) {
		p.trickling.Store(false)
		control.Pause(gathering)
	}
}
