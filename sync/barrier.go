package sync

import (
	"cmp"
	"context"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/wait"
)

// Invariants:
//   - The state word has the round. Arrivals and Reset change it under the guard;
//     breaking it needs no guard. Each is one compare-and-swap, so a round either
//     completes or breaks.
//   - A party marks its slot before it arrives, and Close removes the mark. A stale
//     slot with the mark is a death, and stays on record until Reset, or until no
//     party is left. The first waiter watches all parties, and the last to arrive
//     checks them.
//   - Reset moves the records of a broken round before it starts the next. So a
//     waiter that finds a later round, and its record unmoved, knows that its own
//     completed. If Reset dies on the way, the barrier is still broken.

// A round is the state word: number << 32 | broken | the parties that have arrived.
type round uint64

// broken marks a round that cannot complete.
const broken round = 1 << 31

func (r round) number() uint64 { return uint64(r >> 32) }
func (r round) arrived() int   { return int(r % broken) }
func (r round) next() round    { return round(r.number()+1) << 32 }

// A Barrier holds its parties until all have arrived, round after round.
//
// A handle is a party from its first Wait until Close. The death of a party breaks
// the barrier, also between rounds, so close the handle before you exit. A round that
// completed stays completed, and a barrier with no party left starts afresh.
type Barrier struct{ base }

// maxParties is how many goroutines can wait on one object.
const maxParties = 1 << block.IndexBits

// OpenBarrier opens the named barrier, or makes it. One that exists must be for
// the same number of parties.
func OpenBarrier(name string, parties int, opts ...Option) (*Barrier, error) {
	c := configure(opts)
	if parties < 1 || parties > maxParties {
		c.clash = errs.Invalid("there are %d parties, and must be from 1 to %d", parties, maxParties)
	}
	return newBarrier(open(name, c, block.Settings{Kind: block.Barrier, Count: int64(parties)}, nil))
}

// InheritBarrier returns the barrier that the parent passed under key.
func InheritBarrier(key string) (*Barrier, error) { return newBarrier(inherit(key, block.Barrier)) }

func newBarrier(o base, err error) (*Barrier, error) {
	if err != nil {
		return nil, err
	}
	return &Barrier{o}, nil
}

func (b *Barrier) round() round { return round(b.h.State().Load()) }

func (b *Barrier) swap(old, r round) bool {
	swapped := b.h.State().CompareAndSwap(uint64(old), uint64(r))
	fault.Point("barrier.changed")
	return swapped
}

func (b *Barrier) isParty(r block.Ref) bool { return b.h.Role(r)&block.Party != 0 }

func (b *Barrier) parties(yield func(block.Ref) bool) {
	for r := range b.h.Refs {
		if b.isParty(r) && !yield(r) {
			return
		}
	}
}

// died looks at the mark again, since a party that closes removes it first.
func (b *Barrier) died(r block.Ref) bool { return !b.h.RecentlyAlive(r) && b.isParty(r) }

// Wait waits until all parties have arrived, and returns how many arrived before
// this one: 0 for the first, and parties-1 for the last.
//
// It gives [ErrBroken] if a party dies or gives up, and from then until Reset. If ctx
// ends or the handle is closed while it waits, it gives ctx's error or fs.ErrClosed,
// and that is giving up.
func (b *Barrier) Wait(ctx context.Context) (arrival int, err error) {
	err = b.do(ctx, "wait at", func() error {
		w := b.h.Lines.Waiter(wait.Takers, wait.Patient)
		defer w.Leave()
		r, err := b.arrive(ctx, &w)
		if err != nil {
			return err
		}
		if arrival = r.arrived(); !w.Joined() {
			b.h.Lines.WakeAll()
			return nil
		}
		b.h.Lines.Wake(wait.Takers) // to watch this party too
		return b.await(ctx, &w, r.number())
	})
	if err != nil {
		return 0, err
	}
	race.Acquire(b.h.ID)
	return arrival, nil
}

// arrive counts this party in, and returns the round as it was before. Unless that
// completes the round, w has joined the line.
func (b *Barrier) arrive(ctx context.Context, w *wait.Waiter) (round, error) {
	if err := b.lockGuard(ctx, wait.Patient); err != nil {
		return 0, err
	}
	defer b.guard.Unlock()
	if !b.isParty(b.h.Ref) {
		if !b.anyParty(b.h.Alive) {
			b.restart()
		}
		b.h.SwapRole(b.h.Ref, 0, block.Party)
		fault.Point("barrier.joined")
	}
	r := b.round()
	next := r + 1
	if int64(next.arrived()) >= b.h.Count {
		if b.h.Bell.Refresh(); b.anyParty(b.died) {
			b.breakRound(r.number())
		}
		next = r.next()
	} else if w.Tag = r.number(); r&broken == 0 {
		if err := w.Join(wait.Usual); err != nil {
			return 0, err
		}
	}
	race.Release(b.h.ID)
	if r&broken != 0 || !b.swap(r, next) {
		_, err := w.Look(ctx) // as in await
		return 0, cmp.Or(err, ErrBroken)
	}
	return r, nil
}

func (b *Barrier) anyParty(test func(block.Ref) bool) bool {
	for r := range b.parties {
		if test(r) {
			return true
		}
	}
	return false
}

func (b *Barrier) await(ctx context.Context, w *wait.Waiter, number uint64) error {
	for {
		// The round comes first: if a Close or ctx broke it through another waiter,
		// Look then gives this one the same cause.
		r := b.round()
		first, err := w.Look(ctx)
		switch {
		case w.Record().List() == wait.Signalled:
			return cmp.Or(err, ErrBroken)
		case r.number() != number:
			return nil
		case r&broken != 0:
			return cmp.Or(err, ErrBroken)
		case err == nil && first && b.anyParty(b.died):
			err = ErrBroken
		case err == nil:
			w.Expect(b.h.State(), uint64(r))
			if first {
				for party := range b.parties {
					w.Watch(party)
				}
			}
			err = w.Wait(ctx)
		}
		if err != nil && b.breakRound(number) {
			return err
		}
	}
}

// breakRound reports whether it broke the round, which had not already ended.
func (b *Barrier) breakRound(number uint64) bool {
	for r := b.round(); r.number() == number && r&broken == 0; r = b.round() {
		if b.swap(r, r|broken) {
			b.h.Lines.WakeAll()
			return true
		}
	}
	return false
}

// restart ends the round as broken, forgets the dead, and starts the next. The
// caller holds the guard.
func (b *Barrier) restart() {
	number := b.round().number()
	b.breakRound(number)
	for e := range b.h.Lines.Records {
		if e.List() == wait.Takers && e.Tag() == number && e.Move(wait.Signalled) {
			fault.Point("barrier.told")
			b.h.Lines.Ring(e)
		}
	}
	for r := range b.parties {
		if !b.h.Alive(r) {
			b.h.SwapRole(r, block.Party, 0)
			fault.Point("barrier.forgot")
		}
	}
	r := b.round()
	b.swap(r, r.next())
}

// Reset makes a broken barrier whole, and forgets the parties that died. Any that
// are waiting get [ErrBroken]. A process that is stopped inside a call can delay
// it, until that process goes on or dies, or Close gives fs.ErrClosed.
func (b *Barrier) Reset() error {
	return b.do(context.Background(), "reset", func() error {
		if err := b.lockGuard(context.Background(), wait.Patient); err != nil {
			return err
		}
		defer b.guard.Unlock()
		b.restart()
		return nil
	})
}

// Close stops this handle being a party, and wakes its waiters with fs.ErrClosed.
// Closing again does nothing.
func (b *Barrier) Close() error {
	b.h.CloseWith(func() bool {
		b.h.SwapRole(b.h.Ref, block.Party, 0)
		fault.Point("barrier.left")
		return false
	})
	return nil
}
