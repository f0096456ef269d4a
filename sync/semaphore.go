package sync

import (
	"cmp"
	"context"
	"errors"
	"math"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/wait"
)

// Invariants:
//   - The value is the pool, in the state word, less what live slots hold. Nothing
//     is stored that a death could leave wrong: the permits of a dead holder are
//     back the moment its slot goes stale.
//   - Only a holder of the guard lowers the value, by one store. Post and Release
//     raise it without the guard, so they never wait.
//   - The first waiter watches every holder, so one that dies between its release
//     and its ring is noticed. A poster that does so has changed the state word.

const (
	noCeiling  = 0
	maxPermits = math.MaxInt32
)

// permits is the state word: changes << 40 | the permits in the pool. Those that handles
// have acquired still count in the pool.
type permits uint64

// permitsChange is added to wake those who watch the word.
const permitsChange = 1 << block.RefBits

func (p permits) pool() int64 { return int64(p % permitsChange) }

// A Semaphore counts permits. Wait and Post are for signalling, and are never
// undone. Acquire and Release are for resources, which come back if their holder
// dies. Waiters of both sorts are served in arrival order, so a large request
// holds up smaller ones behind it.
type Semaphore struct{ base }

// OpenSemaphore opens the named semaphore, or makes it with initial permits. If
// [Ceiling] is given, one that exists must have the same.
func OpenSemaphore(name string, initial int, opts ...Option) (*Semaphore, error) {
	c, s, most := configure(opts), block.Settings{Kind: block.Semaphore}, maxPermits
	if c.ceiling != nil {
		most, s.Count = *c.ceiling, int64(*c.ceiling)
	}
	if most < 1 || most > maxPermits {
		c.clash = errs.Invalid("Ceiling is %d, and must be from 1 to %d", most, maxPermits)
	} else if initial < 0 || initial > most {
		c.clash = errs.Invalid("the initial count is %d, and must be from 0 to %d", initial, most)
	}
	return newSemaphore(open(name, c, s, func(h *object.Handle) error {
		h.State().Store(uint64(initial))
		return nil
	}))
}

// InheritSemaphore returns the semaphore that the parent passed under key.
func InheritSemaphore(key string) (*Semaphore, error) {
	return newSemaphore(inherit(key, block.Semaphore))
}

func newSemaphore(o base, err error) (*Semaphore, error) {
	if err != nil {
		return nil, err
	}
	return &Semaphore{o}, nil
}

func (s *Semaphore) permits() permits { return permits(s.h.State().Load()) }
func (s *Semaphore) most() int64      { return cmp.Or(s.h.Count, maxPermits) }

// Wait takes one permit for good, and waits for it if need be. It gives ctx's error
// if that ends first, and fs.ErrClosed if the handle is closed. The death of a
// process that was to Post goes unnoticed, since nobody knows who that is.
func (s *Semaphore) Wait(ctx context.Context) error { return s.wait(ctx, wait.Patient) }

func (s *Semaphore) wait(ctx context.Context, p wait.Patience) error {
	return s.do(ctx, "wait on", func() error { return s.take(ctx, p, 1, false) })
}

// TryWait is Wait, but reports false rather than wait.
func (s *Semaphore) TryWait() (bool, error) { return tried(s.wait(context.Background(), wait.Brief)) }

// Post adds one permit. It never waits.
func (s *Semaphore) Post() error {
	return s.do(context.Background(), "post to", func() error {
		race.Release(s.h.ID)
		for {
			p := s.permits()
			if p.pool() >= s.most() {
				return errs.Invalid("the semaphore is at its ceiling of %d", s.most())
			}
			if s.h.State().CompareAndSwap(uint64(p), uint64(p+permitsChange+1)) {
				fault.Point("semaphore.posted")
				s.h.Lines.Wake(wait.Takers)
				return nil
			}
		}
	})
}

// Acquire takes n permits at once, until Release, Close or death. It waits, and
// fails, as Wait does; a holder's death frees its permits. More than the ceiling
// gives fs.ErrInvalid. With no ceiling any n is waited for, since Post may add more.
func (s *Semaphore) Acquire(ctx context.Context, n int) error { return s.acquire(ctx, wait.Patient, n) }

func (s *Semaphore) acquire(ctx context.Context, p wait.Patience, n int) error {
	return s.do(ctx, "acquire", func() error {
		if n < 0 || int64(n) > s.most() {
			return errs.Invalid("the count is %d, and must be from 0 to %d", n, s.most())
		}
		if n == 0 {
			return nil
		}
		return s.take(ctx, p, int64(n), true)
	})
}

// TryAcquire is Acquire, but reports false rather than wait.
func (s *Semaphore) TryAcquire(n int) (bool, error) {
	return tried(s.acquire(context.Background(), wait.Brief, n))
}

// Release gives back n permits. It gives [ErrNotHeld] unless this handle acquired
// that many. It never waits.
func (s *Semaphore) Release(n int) error {
	if n < 0 {
		return s.h.Op("release", errs.Invalid("the count is %d, and must be 0 or more", n))
	}
	return s.release("release", func() bool {
		race.Release(s.h.ID)
		if !s.h.AddHeld(-int64(n)) {
			return false
		}
		fault.Point("semaphore.released")
		s.h.State().Add(permitsChange)
		fault.Point("semaphore.announced")
		s.h.Lines.Wake(wait.Takers)
		return true
	})
}

func (s *Semaphore) take(ctx context.Context, p wait.Patience, n int64, hold bool) error {
	w := s.h.Lines.Waiter(wait.Takers, p)
	w.Tag = uint64(n)
	defer w.Leave()
	for {
		turn, err := w.Look(ctx)
		if err != nil {
			return err
		}
		if p.Tries() {
			if value, err := s.value(); err != nil || value < n {
				return cmp.Or(err, errs.Busy)
			}
		}
		if turn {
			seen := s.permits()
			if ok, err := s.takeNow(ctx, &w, n, hold); ok || err != nil {
				return err
			}
			w.Expect(s.h.State(), uint64(seen))
		}
		if err := w.Wait(ctx); err != nil {
			return err
		}
	}
}

// takeNow takes the permits if they are there, and else has w watch their holders.
func (s *Semaphore) takeNow(ctx context.Context, w *wait.Waiter, n int64, hold bool) (bool, error) {
	if s.permits().pool() < n {
		return false, nil
	}
	if err := s.lockGuard(ctx, w.Patience); err != nil {
		return false, err
	}
	defer s.guard.Unlock()
	value := s.permits().pool()
	for r := range s.h.Refs {
		if held := s.h.Held(r); held > 0 {
			value -= int64(held)
			w.Watch(r)
		}
	}
	if value < n {
		return false, nil
	}
	if hold {
		s.h.AddHeld(n)
	} else {
		s.h.State().Add(permitsChange - 1)
	}
	fault.Point("semaphore.taken")
	race.Acquire(s.h.ID)
	return true, nil
}

// value counts under the guard, so that no permit is seen with two holders. Only a
// stopped process keeps the guard for long, and then the count can do without.
func (s *Semaphore) value() (int64, error) {
	if err := s.lockGuard(context.Background(), wait.Brief); err == nil {
		defer s.guard.Unlock()
	} else if !errors.Is(err, errs.Busy) {
		return 0, err
	}
	// Under the guard it can only rise, so two equal counts are of one moment.
	value := int64(-1)
	for range 100 {
		last := value
		if value = max(s.permits().pool()-heldByLiving(s.h), 0); value == last {
			break
		}
	}
	return value, nil
}

// Value returns how many permits are free.
func (s *Semaphore) Value() (int, error) {
	var value int64
	err := s.do(context.Background(), "read", func() (err error) {
		value, err = s.value()
		return err
	})
	return int(value), err
}

// Close gives back the permits that this handle acquired, and wakes its waiters
// with fs.ErrClosed. Closing again does nothing.
func (s *Semaphore) Close() error {
	s.h.Close()
	return nil
}
