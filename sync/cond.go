package sync

import (
	"context"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/wait"
)

// Invariants:
//   - A waiter parks its record before it unlocks the mutex, so no signal sent
//     under that mutex can miss it.
//   - A signal moves one parked record, and a waiter that gives up frees its own.
//     Each is one compare-and-swap, so a signal is never spent on one that left.
//   - A dead waiter is passed over. A signaller that dies before it rings has
//     changed the record, which a patrol sees.

// A Cond is a condition variable. A signal goes to a live process that was already
// waiting, or has no effect.
type Cond struct{ base }

// OpenCond opens the named condition variable, or makes it.
func OpenCond(name string, opts ...Option) (*Cond, error) {
	return newCond(open(name, configure(opts), block.Settings{Kind: block.Cond}, nil))
}

// InheritCond returns the condition variable that the parent passed under key.
func InheritCond(key string) (*Cond, error) { return newCond(inherit(key, block.Cond)) }

func newCond(o base, err error) (*Cond, error) {
	if err != nil {
		return nil, err
	}
	return &Cond{o}, nil
}

// Wait unlocks m, which this process must hold through that handle, waits for a
// signal, and locks m again. A recursive mutex is released whole, and comes back at
// the same depth. Test the condition in a loop, as with Go's own.
//
// It returns holding m also with ctx's error, or with fs.ErrClosed when c is closed;
// that last step cannot be cancelled. Only if m itself is closed or removed does it
// return without it. If a holder of m died meanwhile, m.Abandoned says so.
func (c *Cond) Wait(ctx context.Context, m *Mutex) error { return c.WaitPriority(ctx, m, 0) }

// WaitPriority is Wait with a place in line: a signal goes to the lowest priority,
// and among equals to the earliest. Wait has priority 0.
func (c *Cond) WaitPriority(ctx context.Context, m *Mutex, priority int) error {
	if m == nil {
		return c.h.Op("wait on", errs.Invalid("nil mutex"))
	}
	var extra int64
	released := false
	err := c.do(ctx, "wait on", func() error {
		w := c.h.Lines.Waiter(wait.Takers, wait.Patient)
		defer w.Leave()
		if err := m.release("unlock", m.guard.Mine); err != nil {
			return err
		}
		if err := w.Park(priority); err != nil {
			return err
		}
		extra = m.extra.Swap(0)
		if err := m.Unlock(); err != nil {
			return err
		}
		released = true
		return awaitSignal(ctx, &w)
	})
	if !released {
		return err
	}
	if err := m.lock(context.Background(), wait.Unfailing); err != nil {
		return err
	}
	m.extra.Store(extra)
	return err
}

func awaitSignal(ctx context.Context, w *wait.Waiter) error {
	for {
		_, err := w.Look(ctx)
		if err == nil && w.Record().List() == wait.Parked {
			err = w.Wait(ctx)
		}
		if err != nil && w.Unpark() {
			return err
		}
		if w.Record().List() == wait.Signalled {
			return nil
		}
	}
}

// Signal wakes one waiter, if there is one. It never waits.
func (c *Cond) Signal() error {
	return c.do(context.Background(), "signal", func() error {
		for {
			if e, found := nextParked(c.h, 0); !found || c.signal(e) {
				return nil
			}
		}
	})
}

// Broadcast wakes every waiter. It never waits.
func (c *Cond) Broadcast() error {
	return c.do(context.Background(), "broadcast", func() error {
		for _, e := range allParked(c.h, 0) {
			c.signal(e)
		}
		return nil
	})
}

func (c *Cond) signal(e wait.Record) bool {
	moved := e.Move(wait.Signalled)
	fault.Point("cond.signalled")
	return moved && c.h.Lines.Ring(e)
}

// Close wakes the handle's waiters with fs.ErrClosed. Closing again does nothing.
func (c *Cond) Close() error {
	c.h.Close()
	return nil
}
