package peer

import (
	"slices"
	"sync"
	"time"
)

// Patrol wakes each sleeper that depends on a word that has changed.
func (b *Bell) Patrol() { b.patrol(true) }

// Stir makes the timer's next patrol look at the sleepers that follow too. Passing
// over them otherwise keeps a long line as cheap as a short one.
func (b *Bell) Stir() { b.stirred.Store(true) }

func (b *Bell) patrol(followers bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.patrolLocked(followers)
}

func (b *Bell) patrolLocked(followers bool) {
	for n, slab := range b.slabs {
		if !followers && b.leaders[n] == 0 {
			continue
		}
		for i := range slab {
			if s := &slab[i]; s.asleep && Changed(s.stamps) {
				b.wakeLocked(s.Number)
			}
		}
	}
}

// patrolInterval lets two patrols fit in the second within which a death must
// be noticed.
const patrolInterval = 400 * time.Millisecond

// One timer patrols every bell that has a sleeper, and lapses when none has.
var patrol struct {
	sync.Mutex
	bells   []*Bell
	pending bool
}

func patrolled(b *Bell, on bool) {
	patrol.Lock()
	defer patrol.Unlock()
	if !on {
		patrol.bells = slices.DeleteFunc(patrol.bells, func(other *Bell) bool { return other == b })
		return
	}
	patrol.bells = append(patrol.bells, b)
	if !patrol.pending {
		patrol.pending = true
		time.AfterFunc(patrolInterval, patrolAll)
	}
}

func patrolAll() {
	patrol.Lock()
	bells := slices.Clone(patrol.bells)
	if patrol.pending = len(bells) > 0; patrol.pending {
		time.AfterFunc(patrolInterval, patrolAll)
	}
	patrol.Unlock()
	for _, b := range bells {
		b.patrol(b.stirred.Swap(false))
	}
}
