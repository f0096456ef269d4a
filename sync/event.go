package sync

import (
	"context"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/wait"
)

// An event is one word, changed by compare-and-swap, so a death leaves nothing half
// done. A setter that dies before it rings has changed the word, which a patrol sees.

// A flag is that word. It goes up by one at each change, and is odd when set.
type flag uint64

func (f flag) isSet() bool { return f%2 == 1 }

// An Event is a flag that processes can wait for. It stays set until it is cleared.
type Event struct{ base }

// OpenEvent opens the named event, or makes it, not set.
func OpenEvent(name string, opts ...Option) (*Event, error) {
	return newEvent(open(name, configure(opts), block.Settings{Kind: block.Event}, nil))
}

// InheritEvent returns the event that the parent passed under key.
func InheritEvent(key string) (*Event, error) { return newEvent(inherit(key, block.Event)) }

func newEvent(o base, err error) (*Event, error) {
	if err != nil {
		return nil, err
	}
	return &Event{o}, nil
}

func (e *Event) flag() flag { return flag(e.h.State().Load()) }

// Set sets the event. Every waiter goes on, even if Clear follows at once.
func (e *Event) Set() error { return e.change("set", true) }

// Clear clears the event.
func (e *Event) Clear() error { return e.change("clear", false) }

func (e *Event) change(op string, set bool) error {
	return e.do(context.Background(), op, func() error {
		race.Release(e.h.ID)
		// If the swap fails, another has just made the same change.
		if f := e.flag(); f.isSet() != set && e.h.State().CompareAndSwap(uint64(f), uint64(f+1)) {
			fault.Point("event.changed")
			e.h.Lines.WakeAll()
		}
		return nil
	})
}

// IsSet reports whether the event is set.
func (e *Event) IsSet() (set bool, err error) {
	err = e.do(context.Background(), "read", func() error {
		set = e.flag().isSet()
		race.Acquire(e.h.ID)
		return nil
	})
	return set, err
}

// Wait waits until the event is set. It gives ctx's error if that ends first, and
// fs.ErrClosed if the handle is closed. The death of a process that was to Set goes
// unnoticed, since nobody knows who that is.
func (e *Event) Wait(ctx context.Context) error {
	return e.do(ctx, "wait on", func() error {
		w := e.h.Lines.Waiter(wait.Unordered, wait.Patient)
		defer w.Leave()
		for start := e.flag(); !start.isSet() && e.flag() == start; {
			if _, err := w.Look(ctx); err != nil {
				return err
			}
			w.Expect(e.h.State(), uint64(start))
			if err := w.Wait(ctx); err != nil {
				return err
			}
		}
		race.Acquire(e.h.ID)
		return nil
	})
}

// Close wakes the handle's waiters with fs.ErrClosed. Closing again does nothing.
func (e *Event) Close() error {
	e.h.Close()
	return nil
}
