package peer

import (
	"slices"
	"sync"
	"time"
)

// Patrol wakes each sleeper that depends on a word that has changed.
func (b *Bell) Patrol() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.patrolLocked()
}

func (b *Bell) patrolLocked() {
	for _, s := range b.asleep {
		if Changed(s.stamps) {
			b.wakeLocked(s.Number)
		}
	}
}

// TimerIsOn is nil except in tests. They turn the timer off for a directory, so that
// a missing ring is a hang and not a short delay.
var TimerIsOn func(dir string) bool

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
		if TimerIsOn == nil || TimerIsOn(b.Root.Path) {
			b.Patrol()
		}
	}
}
