package wait

import (
	"context"
	"math/rand/v2"
)

// A Source is one of the things that Select waits for.
type Source interface {
	// Begin returns the waiter for the source. If it returns no error, End follows.
	Begin(Patience) (Waiter, error)
	// Poll is one round. If it is not done and does not fail, the waiter is ready to wait.
	// Before it takes anything, it gives way if the waiter is Outranked.
	Poll(context.Context, *Waiter) (done bool, err error)
	// End ends the wait, and is told whether this source was the one that was done.
	End(w *Waiter, done bool)
}

// An Order says which source Select takes when several are ready.
type Order int

const (
	// AtRandom starves none.
	AtRandom Order = iota
	// InOrder takes the first.
	InOrder
)

// Select waits until one of the sources is done or fails, and returns its index. The index
// is -1 if the wait itself fails. It stands in the line of each source meanwhile.
func Select(ctx context.Context, p Patience, order Order, sources []Source) (chosen int, err error) {
	waiters, all := make([]Waiter, len(sources)), make([]*Waiter, 0, len(sources))
	done := false
	defer func() {
		for i, w := range all {
			sources[i].End(w, done && i == chosen)
		}
	}()
	for i, source := range sources {
		if waiters[i], err = source.Begin(p); err != nil {
			return i, err
		}
		if order == InOrder {
			waiters[i].preferred = all
		}
		all = append(all, &waiters[i])
	}
	start := 0
	if order == AtRandom {
		start = rand.IntN(len(sources))
	}
	for {
		for k := range sources {
			i := (start + k) % len(sources)
			if done, err = sources[i].Poll(ctx, all[i]); done || err != nil {
				return i, err
			}
		}
		if err := Any(ctx, all...); err != nil {
			return -1, err
		}
	}
}

// Outranked reports whether a source that Select prefers to this waiter's may have become
// ready since it was polled. The next Wait then returns at once.
func (w *Waiter) Outranked() bool { return len(w.preferred) > 0 && changed(w.preferred) }
