package sync

import (
	"cmp"
	"context"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

// A Monitor holds a value of type T that processes share, and lets one procedure at
// a time work on it. The value is stored as msgpack, so only exported fields are
// kept, and it may take up to 64 MiB.
//
// Changes, and signals with them, commit when a procedure returns nil, waits, or
// hands over. An error, a panic or a death rolls back to the last commit.
type Monitor[T any] struct{ base }

// OpenMonitor opens the named monitor, or makes it with the initial value. One that
// exists must have the same discipline: see [Hoare] and [Hansen].
func OpenMonitor[T any](name string, initial T, opts ...Option) (*Monitor[T], error) {
	c := configure(opts)
	c.clash = cmp.Or(c.clash, codec.CheckType[T]())
	s := block.Settings{Kind: block.Monitor, Flags: block.HasData, Count: int64(c.discipline)}
	return newMonitor[T](open(name, c, s, func(h *object.Handle) error {
		packed, err := packState(initial)
		if err != nil {
			return err
		}
		return formatStore(h, packed)
	}))
}

// InheritMonitor returns the monitor that the parent passed under key.
func InheritMonitor[T any](key string) (*Monitor[T], error) {
	if err := codec.CheckType[T](); err != nil {
		return nil, errs.Op("inherit monitor", key, err)
	}
	return newMonitor[T](inherit(key, block.Monitor))
}

func newMonitor[T any](o base, err error) (*Monitor[T], error) {
	if err != nil {
		return nil, err
	}
	if err := storeOf(o.h).check(o.h); err != nil {
		o.h.Close()
		return nil, errs.Op("open monitor", o.h.Name, object.Unrepairable(o.h.Name, err))
	}
	return &Monitor[T]{o}, nil
}

func packState[T any](state T) ([]byte, error) {
	var scratch codec.Scratch
	defer scratch.Release()
	m, err := codec.Encode(&scratch, state, maxState)
	if err != nil {
		return nil, err
	}
	packed := m.AppendTo(nil)
	return packed, codec.CheckReadable[T](packed) // or nobody could enter again
}

// Do waits for its turn, and runs procedure inside the monitor. It returns the
// procedure's error as it is. Commits that the procedure made by waiting or handing
// over stand even then.
//
// It gives ctx's error if that ends before its turn, fs.ErrClosed if the handle is
// closed before the commit, and [ErrMismatch] if the state does not fit T. If the
// process inside dies, the next one enters and finds the last committed state.
func (m *Monitor[T]) Do(ctx context.Context, procedure func(*Section[T]) error) error {
	s := &Section[T]{State: new(T), monitor: &m.base, ctx: ctx}
	defer s.leave()
	err := m.do(ctx, "enter", func() error {
		if procedure == nil {
			return errs.Invalid("nil procedure")
		}
		w := m.guard.Waiter(wait.Patient)
		return s.resume(ctx, &w)
	})
	if err != nil {
		return err
	}
	// The handle is not entered meanwhile, so that Close need not wait for the procedure.
	if err := procedure(s); err != nil {
		return err
	}
	s.last = false
	return s.step("commit", func() error { return s.commit(nil) })
}

// Close rolls back a procedure that is running on this handle, and wakes the
// handle's waiters with fs.ErrClosed. Closing again does nothing.
func (m *Monitor[T]) Close() error {
	m.h.Close()
	return nil
}
